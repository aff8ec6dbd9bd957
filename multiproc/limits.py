"""Limits on size, set well above real use, so that a mistake is refused at once."""

MAX_FILE_BYTES = 4 * 2**30
MAX_ROWS = 20_000_000
MAX_SPELL_MONTHS = 2_400
MAX_SETTINGS_BYTES = 2**20
MAX_EXPRESSION_LENGTH = 10_000
MAX_FORMULA_COLUMNS = 1_000
MAX_PARAMETERS = 3_000
MAX_EFFECTS = 16
