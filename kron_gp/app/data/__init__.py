"""From xarray objects, tables and events to axes and `y`. Everything here needs the "data" extra when it runs."""
