"""pandapower networks in and out. Only these modules and the replay import pandapower."""
