"""The compiled rates of a HistFactory model, their derivatives, and its fit."""
