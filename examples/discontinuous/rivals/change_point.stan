// One change point, summed over the intervals that it may lie in.
data { int n; int k; array[n] int y; }
transformed data { vector[n] before = append_row(0, cumulative_sum(to_vector(y[:n - 1]))); }
parameters { vector<lower=0>[2] rate; }
model {
  vector[n] steps = linspaced_vector(n, 0, n - 1);
  rate ~ gamma(2, 0.5);
  target += log_sum_exp(before * log(rate[1]) - steps * rate[1] + (sum(y) - before) * log(rate[2]) - (n - steps) * rate[2]);
}
