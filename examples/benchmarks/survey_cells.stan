// The posterior of posteriordb's election88_full, in a form that NUTS can afford: a reference for hard_set.py.
// Respondents with the same predictors share a binomial count, and the effects are non-centred.
data {
  int N;
  int n_age;
  int n_edu;
  int n_age_edu;
  int n_state;
  int n_region_full;
  array[N] int age;
  array[N] int edu;
  array[N] int age_edu;
  array[N] int state;
  array[N] int region_full;
  vector[N] black;
  vector[N] female;
  vector[N] v_prev_full;
  array[N] int y;
}
transformed data {
  int K = 0;
  array[4 * n_state * n_age_edu] int cell_of = rep_array(0, 4 * n_state * n_age_edu);
  array[N] int first = rep_array(0, N);
  array[N] int asked = rep_array(0, N);
  array[N] int agreed = rep_array(0, N);
  for (n in 1 : N) {
    int key = 4 * ((state[n] - 1) * n_age_edu + age_edu[n]) - 2 * (black[n] > 0) - (female[n] > 0);
    if (cell_of[key] == 0) {
      K += 1;
      cell_of[key] = K;
      first[K] = n;
    }
    int k = cell_of[key];
    int m = first[k];
    if (age[n] != age[m] || edu[n] != edu[m] || region_full[n] != region_full[m]
        || v_prev_full[n] != v_prev_full[m]) {
      reject("Respondents ", m, " and ", n, " differ within a cell.");
    }
    asked[k] += 1;
    agreed[k] += y[n];
  }
  array[K] int one = first[1 : K];
  array[K] int trials = asked[1 : K];
  array[K] int successes = agreed[1 : K];
  array[K] int cell_age = age[one];
  array[K] int cell_edu = edu[one];
  array[K] int cell_age_edu = age_edu[one];
  array[K] int cell_state = state[one];
  array[K] int cell_region = region_full[one];
  matrix[K, 5] design;
  for (k in 1 : K) {
    design[k] = [1, black[one[k]], female[one[k]], v_prev_full[one[k]], black[one[k]] * female[one[k]]];
  }
}
parameters {
  vector[5] beta;
  real<lower=0, upper=100> sigma_a;
  real<lower=0, upper=100> sigma_b;
  real<lower=0, upper=100> sigma_c;
  real<lower=0, upper=100> sigma_d;
  real<lower=0, upper=100> sigma_e;
  vector[n_age] raw_a;
  vector[n_edu] raw_b;
  vector[n_age_edu] raw_c;
  vector[n_state] raw_d;
  vector[n_region_full] raw_e;
}
transformed parameters {
  vector[n_age] a = sigma_a * raw_a;
  vector[n_edu] b = sigma_b * raw_b;
  vector[n_age_edu] c = sigma_c * raw_c;
  vector[n_state] d = sigma_d * raw_d;
  vector[n_region_full] e = sigma_e * raw_e;
}
model {
  beta ~ normal(0, 100);
  raw_a ~ std_normal();
  raw_b ~ std_normal();
  raw_c ~ std_normal();
  raw_d ~ std_normal();
  raw_e ~ std_normal();
  successes ~ binomial_logit(trials, design * beta + a[cell_age] + b[cell_edu] + c[cell_age_edu]
                                     + d[cell_state] + e[cell_region]);
}
