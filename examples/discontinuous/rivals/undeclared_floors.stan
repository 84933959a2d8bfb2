// The floors' bounds are declared.
data { int n; array[n] vector[6] y; }
transformed data { vector[n] least; for (i in 1:n) least[i] = min(y[i]); }
parameters { vector<upper=least>[n] bottom; real<lower=0> rate; }
model {
  rate ~ gamma(2, 2);
  for (i in 1:n) y[i] - bottom[i] ~ exponential(rate);
}
