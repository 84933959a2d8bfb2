# Read after the makefile of CmdStan or BridgeStan, which gives the compiler and its flags. make cannot handle
# spaces in a path, so the folders reach the shell in variables: OURS is this one, WORK is for one build, and
# SHARED keeps what all builds need.
OUR_FLAGS = -w -fPIC -fvisibility=hidden -fvisibility-inlines-hidden
OUR_COMPILE = $(COMPILE.cpp) $(OUR_FLAGS) -DSTAN_THREADS
ifeq ($(OS),Linux)  # The compiler's C++ library may be newer than the one that Python has loaded.
OUR_LINK = -s -Wl,-z,defs -Xlinker --version-script="$$OURS/exports.map" \
  $(if $(findstring /,$(shell $(CXX) -print-file-name=libstdc++.a)),-static-libstdc++ -static-libgcc)
endif
once = test -f "$$SHARED/$@" || { $(1) -o "$$WORK/$@" && mv "$$WORK/$@" "$$SHARED"; }

.PHONY: library program.o bridge.o sundials.o prelude.hpp.gch
library: program.o $(PARTS)
	$(LINK.cpp) -shared $(OUR_LINK) "$$WORK/program.o" $(PARTS:%="$$SHARED/%") $(LDLIBS) -o "$$WORK/library.so"
program.o: $(if $(filter false,$(PRECOMPILED_HEADERS)),,prelude.hpp.gch)
	$(OUR_COMPILE) -include "$$SHARED/prelude.hpp" -x c++ "$$WORK/program.hpp" -o "$$WORK/$@"
prelude.hpp.gch: ; $(call once,$(OUR_COMPILE) -x c++-header "$$SHARED/prelude.hpp")
bridge.o: ; $(call once,$(OUR_COMPILE) -O1 "$$OURS/bridge.cpp")
sundials.o:  # Stan's own archives cannot go into a shared library.
	$(call once,$(CXX) $(CXXFLAGS_OS) $(CPPFLAGS_SUNDIALS) $(INC_SUNDIALS) $(OUR_FLAGS) -O$(O) -r -nostdlib \
	  -include $(SUNDIALS)/include/stan_sundials_printf_override.hpp -x c \
	  $(patsubst %.o,%.c,$(sort $(SUNDIALS_CVODES) $(SUNDIALS_IDAS) $(SUNDIALS_KINSOL) $(SUNDIALS_NVECSERIAL))))
