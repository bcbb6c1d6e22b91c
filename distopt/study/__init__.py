"""Study files and profiles: read, validated and turned into a problem."""
