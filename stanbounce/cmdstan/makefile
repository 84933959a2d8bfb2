# stanbounce's stand-in for CmdStan. `stanbounce cmdstan` writes this folder again whenever it has changed.
CMDSTAN_VERSION := {major}.{minor}.{patch}
-include make/local

.SUFFIXES:
.PHONY: build clean clean-all always
build clean clean-all always: ; @:

%: export TARGET = $@
%: %.stan always
	$(if $(USER_HEADER),$(error stanbounce cannot run the C++ in USER_HEADER. Use the real CmdStan))
	@bin/build $(if $(STAN_THREADS),--threads) $(STANCFLAGS) "$$TARGET.stan"

print-STANCFLAGS: ; @echo STANCFLAGS = $(STANCFLAGS)

# cmdstanr asks for the compiler's flags when it is about to compile C++ into R.
print-%: ; $(error stanbounce writes no C++, which exposed functions and model methods need. Use the real CmdStan)
