from distopt.cli.main import main

main(prog_name="distopt")
