"""A receding horizon: plan eight hours ahead, carry out the first, and plan again from the new state."""

import numpy as np

import hvimodel as hvi

tariff = np.array([10, 10, 10, 10, 30, 30, 30, 30])

model = hvi.Model()
price, stored = model.param("price", tariff), model.param("stored", 0)
charge = model.var("charge", 8, lower=-2, upper=2)
energy = model.let("energy", stored + hvi.cumsum(charge))
model.lower.minimize(price @ charge)
model.lower.subject_to(hvi.between(0, energy, 6))
model.upper.minimize(hvi.sum_squares(charge))

result, done = model.solve(), []
for hour in range(1, 9):
    done.append(float(result[charge][0]))
    model.update(price=np.roll(tariff, -hour), stored=result[energy][0])
    result = model.solve(start=result)
print("charged, hour by hour:", np.round(done, 3))
