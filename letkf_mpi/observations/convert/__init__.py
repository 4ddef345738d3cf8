"""From files of any format to one table, in the model's names, units and calendar."""
