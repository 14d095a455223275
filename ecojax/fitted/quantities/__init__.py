"""The derived quantities that ecologists report, such as abundance and turnover."""
