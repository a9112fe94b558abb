"""What sees the true costs: regret, simulation, logs, plots and the paper's bounds."""
