"""Tables, plots and the HTML report, made from a run folder alone."""
