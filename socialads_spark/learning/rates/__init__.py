"""What the logs of visits and of the ad server tell: the rates of users and of ads."""
