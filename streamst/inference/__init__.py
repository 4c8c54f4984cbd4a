"""What is asked of a state: smoothing, new places, area means and joint draws. None of it is part of a step."""
