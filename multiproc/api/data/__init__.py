"""Reading data as the commands do: `Data`, and what it checks and writes."""
