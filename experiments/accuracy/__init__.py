"""How accurate the filters, their options and their alarms are."""
