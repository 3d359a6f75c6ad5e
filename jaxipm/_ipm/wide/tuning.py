"""The tuned numbers of the working set. `restriction` defines "price" and "amount"."""

# A column or row that enters the set starts with at most NEWCOMER times a typical amount. More
# raises the residuals, and less shortens the steps. An exchange may raise mu to make room for
# those that enter, by at most the factor MOST_RAISED.
NEWCOMER, MOST_RAISED = 0.4, 10.0
# More than this many idle steps in a row end the search. A step is idle if mu is negligible and no
# price is negative, or if it makes no progress while more are negative than the set could hold.
SET_PATIENCE = 3
# A step makes progress if it cuts mu times the number of negative prices to the first share, or
# that number alone to the second: while a set gathers the columns to meet its rows, mu has to rise.
SET_PROGRESS, SET_FEWER = 0.8, 0.93
# Beyond these multiples of a typical amount and price, the problem may be unbounded or infeasible.
MOST_AMOUNT, MOST_PRICE = 1e3, 50.0
# If the user allows fewer steps than this, none is spent on a search that may fail.
LEAST_STEPS_FOR_SET = 100
# Ties between the first prices are broken by noise of this relative size.
TIE_BREAK = 1e-3
