// A logistic curve whose plateau the data have not reached.
transformed data {
  vector[7] t = [0, 1, 2, 3, 4, 5, 6]';
  vector[7] y = [0.3, 0.2, 0.9, 1.3, 2.6, 3.3, 4.3]';
}
parameters { real q; real middle; real log_rate; }
model {
  q ~ normal(2, 2);
  middle ~ normal(5, 5);
  log_rate ~ normal(0, 1.5);
  y ~ normal(exp(q) * inv_logit((t - middle) * exp(log_rate)), 0.35);
}
