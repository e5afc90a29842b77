"""Tables whose columns say whose forecasts they hold, and at which level."""
