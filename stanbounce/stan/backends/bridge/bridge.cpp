// BridgeStan's C interface, for whichever program this is linked to.
#define IN_BRIDGE
#include "prelude.hpp"
#include <boost/random/uniform_01.hpp>
#include <future>
#include <stan/io/json/json_data.hpp>
#include <stan/math/prim/core/init_threadpool_tbb.hpp>
#include <stan/math/rev/functor/finite_diff_hessian_auto.hpp>
#include <stan/version.hpp>
#include <unsupported/Eigen/CXX11/ThreadPool>

using Eigen::VectorXd, stan::model::model_base, stan::rng_t;
using Into = Eigen::Map<VectorXd>;
model_base& new_model(stan::io::var_context& data, unsigned seed, std::ostream* out);

void eigen_failed(const char* condition) {
  throw std::out_of_range(std::string("An index is out of range, or sizes do not match: Eigen needs ") + condition);
}

static void (*print)(const char*, size_t);
static struct : std::streambuf {  // Whole lines, so that those of several threads do not mix.
  int overflow(int letter) override {
    thread_local std::string line;
    if (line += char(letter); letter != '\n') return 0;
    print ? print(line.data(), line.size()) : void(std::cout << line << std::flush);
    return line.clear(), 0;
  }
} lines;
struct Thread {
  stan::math::ChainableStack tape;
  std::ostream out{&lines};
  bool in_slice = false;
  size_t threads = 1;
  std::unique_ptr<Eigen::ThreadPool> helpers;
};
static thread_local Thread here;

size_t slices::count(const Range& range) {
  size_t most = here.in_slice ? 1 : stan::math::internal::get_num_threads();
  return std::clamp<size_t>(range.size() / range.grainsize(), 1, most);
}

void slices::run(const Range& range, size_t count, const std::function<void(size_t, const Range&)>& job) {
  if (count == 1) return job(0, range);
  if (count > here.threads) here.helpers = std::make_unique<Eigen::ThreadPool>(count - 1), here.threads = count;
  std::vector<std::future<void>> results;
  for (size_t i = count; i--;) {
    Range slice(range.size() * i / count, range.size() * (i + 1) / count);
    auto task = std::make_shared<std::packaged_task<void()>>([&job, i, slice] { job(i, slice); });
    results.insert(results.begin(), task->get_future());
    auto work = [task] { here.in_slice = true, (*task)(), here.in_slice = false; };
    i ? here.helpers->Schedule(work) : work();
  }
  for (auto& result : results) result.wait();
  for (auto& result : results) result.get();
}

template <class Job> static int attempt(char** message, const Job& job) {
  try {
    return job(&here.out), 0;  // A thread's first use of `here` makes its tape.
  } catch (const std::exception& error) {
    if (message) *message = strdup(error.what());
    return -1;
  }
}

static stan::json::json_data parse(const char* json) {
  std::istringstream text(json && *json ? json : "{}");
  return stan::json::json_data(text);
}

struct Model {
  std::unique_ptr<model_base> stan;
  std::string name = stan->model_name();
  int dimension = stan->num_params_r();
  struct Names { std::string text; int count = -1; } lists[5];  // Made when first asked for.
  std::mutex listing;

  const Names& names(int which) {  // Two bits for the transformed parameters and generated quantities, or 4.
    std::lock_guard lock(listing);
    if (lists[which].count >= 0) return lists[which];
    std::vector<std::string> all;
    which == 4 ? stan->unconstrained_param_names(all, false, false) : stan->constrained_param_names(all, which & 1, which & 2);
    return lists[which] = {boost::join(all, ","), int(all.size())};
  }
  VectorXd point(const double* x) const { return Eigen::Map<const VectorXd>(x, dimension); }
  auto density(bool propto, bool jacobian, std::ostream* out) const {
    return [=](stan::model::Vars x) { return stan->density(propto, jacobian, x, out); };
  }
};
static void put(const VectorXd& values, double* out) { std::copy_n(values.data(), values.size(), out); }

#pragma GCC visibility push(default)
extern "C" {
int bs_major_version = 2, bs_minor_version = 9, bs_patch_version = 0;

Model* bs_model_construct(const char* json, unsigned seed, char** message) {
  Model* m = nullptr;
  attempt(message, [&](auto out) {
    auto data = parse(json);
    std::unique_ptr<Model> made(new Model{std::unique_ptr<model_base>(&new_model(data, seed, out))});
    made->names(3);  // The longest list: memory may run out only where that can be reported.
    m = made.release();
  });
  return m;
}
void bs_model_destruct(Model* m) { delete m; }
void bs_free_error_msg(char* message) { free(message); }
int bs_set_print_callback(decltype(print) callback, char**) { return print = callback, 0; }
rng_t* bs_rng_construct(unsigned seed, char**) { return new rng_t(stan::services::util::create_rng(seed, 0)); }
void bs_rng_destruct(rng_t* rng) { delete rng; }
const char* bs_name(Model* m) { return m->name.c_str(); }
const char* bs_model_info(Model*) {
  return "Stan version: " STAN_STRING(STAN_MAJOR) "." STAN_STRING(STAN_MINOR) "." STAN_STRING(STAN_PATCH) "\nSTAN_THREADS=true\n";
}
const char* bs_param_names(Model* m, bool tp, bool gq) { return m->names(tp + 2 * gq).text.c_str(); }
const char* bs_param_unc_names(Model* m) { return m->names(4).text.c_str(); }
int bs_param_num(Model* m, bool tp, bool gq) { return m->names(tp + 2 * gq).count; }
int bs_param_unc_num(Model* m) { return m->dimension; }

int bs_param_constrain(Model* m, bool tp, bool gq, const double* x, double* y, rng_t* rng, char** message) {
  return attempt(message, [&](auto out) {
    static rng_t unused;
    if (gq && !rng) throw std::invalid_argument("Generated quantities need a random generator.");
    VectorXd point = m->point(x), values;
    m->stan->outputs(rng ? *rng : unused, point, values, tp, gq, out);
    put(values, y);
  });
}
int bs_param_unconstrain(Model* m, const double* y, double* x, char** message) {
  return attempt(message, [&](auto out) {
    VectorXd point(m->dimension);
    m->stan->unconstrain_array(Eigen::Map<const VectorXd>(y, m->names(0).count), point, out);
    put(point, x);
  });
}
int bs_param_unconstrain_json(Model* m, const char* json, double* x, char** message) {
  return attempt(message, [&](auto out) {
    VectorXd point(m->dimension);
    m->stan->transform_inits(parse(json), point, out);
    put(point, x);
  });
}
int bs_log_density_gradient(Model* m, bool propto, bool jacobian, const double* x, double* lp, double* gradient, char** message) {
  return attempt(message, [&](auto out) {
    stan::math::nested_rev_autodiff nested;
    stan::model::Vars point = Eigen::Map<const VectorXd>(x, m->dimension);
    stan::math::var total = m->stan->density(propto, jacobian, point, out);
    *lp = total.val();
    if (gradient) total.grad(), Into(gradient, m->dimension) = point.adj();
  });
}
int bs_log_density(Model* m, bool propto, bool jacobian, const double* x, double* lp, char** message) {
  return bs_log_density_gradient(m, propto, jacobian, x, lp, nullptr, message);
}
int bs_log_density_hessian(Model* m, bool propto, bool jacobian, const double* x, double* lp, double* gradient, double* hessian, char** message) {
  return attempt(message, [&](auto out) {
    VectorXd first;
    Eigen::MatrixXd second;
    stan::math::internal::finite_diff_hessian_auto(m->density(propto, jacobian, out), m->point(x), *lp, first, second);
    put(first, gradient), put(second.reshaped(), hessian);
  });
}
int bs_log_density_hessian_vector_product(Model*, bool, bool, double*, double*, double*, double*, char** message) {
  return attempt(message, [](auto) { throw std::logic_error("This library gives only the whole Hessian."); });
}
int bs_param_initialize(Model* m, const char* json, rng_t* rng, double radius, int tries, bool jacobian, double* x, char** message) {
  if (json && std::strchr(json, ':')) return bs_param_unconstrain_json(m, json, x, message);  // All or none.
  for (double lp; tries-- > 0;) {
    std::generate_n(x, m->dimension, [&] { return radius * (2 * boost::uniform_01<>()(*rng) - 1); });
    if (!bs_log_density(m, true, jacobian, x, &lp, nullptr) && std::isfinite(lp)) return 0;
  }
  return attempt(message, [](auto) { throw std::domain_error("Initialization failed."); });
}
}
#pragma GCC visibility pop
