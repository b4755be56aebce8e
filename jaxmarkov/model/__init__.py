"""What a model is: its states, parameters, links and emissions."""
