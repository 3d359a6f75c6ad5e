Maximize
 cost: + 3.0 café + 2.0 Constant - 10.5
Subject To
 r0: + 1.0 café + 2.0 Constant <= 8.0
 r1: + 1.0 café - 1.0 Constant = 1.0
Bounds
 0.0 <= café <= 4.0
 1.0 <= Constant <= 1.0
End
