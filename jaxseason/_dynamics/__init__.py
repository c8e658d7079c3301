"""The nonlinear model: simulation, endemic orbits, branches and trends."""
