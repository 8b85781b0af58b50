PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
BINDIR ?= $(PREFIX)/bin
DATADIR ?= $(PREFIX)/share
INCLUDEDIR ?= $(PREFIX)/include
# MODULE=no installs a shared library without the Redis module, and needs no libclang.
MODULE ?= yes
# TOOL=no leaves the approx-evict tool out of an install.
TOOL ?= $(MODULE)
export CARGO ?= cargo
TRACES ?=
SOAK_STEPS ?= 60000
FUZZ_SECONDS ?= 120

VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
ABI := $(shell sed -n 's/.*define APPROX_ABI_VERSION //p' include/approx_evict.h)
SOURCES := $(shell find src cdylib -type f) Cargo.toml Cargo.lock
TOOL_SOURCES := $(SOURCES) $(shell find tools -type f)
BENCH := $(CARGO) run --quiet --release -p approx-bench --
PYTHON_BIN := target/python/bin
NODE_MODULES := $(CURDIR)/target/node/node_modules
DIST := approx-evict-$(VERSION)-$(shell uname -s | tr A-Z a-z)-$(shell uname -m)

# Built apart from target/release, whose library has no soname and so can be linked in place.
SHARED := target/shared-$(MODULE)/release/libapprox_evict.so
STATIC := target/static/release/libapprox_evict.a
PROGRAM := target/release/approx-evict
LIBRARY := $(CARGO) rustc --locked --release -p approx-evict-cdylib
# What is packaged is linked by zig against this glibc, whichever one the machine has.
GLIBC := 2.28
TRIPLE := $(shell uname -m)-unknown-linux-gnu
PORTABLE := target/portable/$(TRIPLE)/release
# The bindings to the server's header need the system's C headers, which cargo-zigbuild hides.
C_HEADERS = /usr/include /usr/include/$(shell $(CC) -print-multiarch) $(shell $(CC) -print-file-name=include)
ZIGBUILD = PATH="$(CURDIR)/$(PYTHON_BIN):$$PATH" BINDGEN_EXTRA_CLANG_ARGS='$(C_HEADERS:%=-idirafter %)' cargo-zigbuild
FOR_PACKAGES := --locked --release --target $(TRIPLE).$(GLIBC) --target-dir target/portable
# Relative, so that an installed tree can be moved.
relative = $(shell realpath -ms --relative-to='$(LIBDIR)' '$(1)')
FILL_IN = sed -e 's|@VERSION@|$(VERSION)|g' -e 's|@ABI@|$(ABI)|g' \
	-e 's|@INCLUDE_FROM_LIB@|$(call relative,$(INCLUDEDIR))|g'

.PHONY: all demo test test-servers test-apps test-ops lint bench bench-misses bench-speed bench-instructions soak fuzz header install copy-files portable dist deb

all: $(SHARED) $(STATIC) $(if $(filter yes,$(TOOL)),$(PROGRAM))

demo:
	@scripts/setup.sh demo
	$(CARGO) build --release
	@$(CARGO) run --quiet --release -p approx-bench --no-default-features --bin demo

test:
	@scripts/setup.sh test
	@scripts/test.sh all

# The module's tests on each release in turn, or on those that APPROX_SERVERS names.
test-servers:
	@scripts/setup.sh servers
	@scripts/test.sh servers

# Real frameworks and cluster clients.
test-apps:
	@scripts/setup.sh apps
	$(CARGO) build --locked --release
	$(CARGO) build --locked -p approx-evict-cli
	$(PYTHON_BIN)/python -m pytest -q -rs redis-tests/apps

# The packages, Prometheus, and the report in a browser.
test-ops: dist deb
	@scripts/setup.sh ops
	$(CARGO) test --locked -p ops-tests --test ops

lint:
	@scripts/setup.sh lint
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	$(CARGO) clippy --locked -p ops-tests --test ops -- -D warnings
	$(CARGO) clippy --locked -p approx-evict -- -D warnings
	cd fuzz && $(CARGO) fmt --check && $(CARGO) clippy --target-dir ../target -- -D warnings
	$(PYTHON_BIN)/ruff check --quiet redis-tests/apps
	$(PYTHON_BIN)/ruff format --quiet --check redis-tests/apps
	rubocop --format quiet --disable-pending-cops --cache false redis-tests/apps/programs
	phpcs -q --standard=PSR12 --extensions=php redis-tests/apps/programs
	NODE_PATH=$(NODE_MODULES) $(NODE_MODULES)/.bin/eslint --config redis-tests/apps/eslint.config.cjs redis-tests/apps
	shellcheck .ci/run scripts/*.sh
	luacheck --quiet --std lua51 --globals redis -- monitoring
	cppcheck --quiet --error-exitcode=1 --enable=warning,portability --inline-suppr -I include \
		benches examples c-tests/programs c-tests/consumer redis-tests/modules

# With TRACES, only their miss ratios are measured.
bench: bench-misses $(if $(TRACES),,bench-speed)

bench-misses:
	@scripts/setup.sh demo
	$(CARGO) build --release
	$(BENCH) memory --sizes 10 $(TRACES)
	$(BENCH) replay $(TRACES)
	$(if $(TRACES),,$(BENCH) replay --synthetic-twitter --brief --depth 32 --sizes 12mb --out target/bench/twitter)

bench-speed:
	@scripts/setup.sh demo
	$(CARGO) build --release
	$(CARGO) build --release -p approx-evict-cli
	$(BENCH) speed
	$(CC) -O2 -Wall -Wextra -Werror -Iinclude benches/c_api.c -Ltarget/release -lapprox_evict -pthread \
		-o target/bench/c-api
	LD_LIBRARY_PATH=target/release target/bench/c-api

bench-instructions:
	@scripts/setup.sh instructions
	@mkdir -p target/bench
	$(CC) -O2 -Wall -Wextra -Werror -shared -fPIC benches/slow_clock.c -o target/bench/slow-clock.so
	$(BENCH) instructions --clock target/bench/slow-clock.so $(TRACES)

soak:
	@scripts/setup.sh servers
	@APPROX_SOAK_STEPS=$(SOAK_STEPS) scripts/test.sh servers soak differential

fuzz:
	scripts/fuzz.sh $(FUZZ_SECONDS)

header:
	$(CARGO) run --quiet -p c-tests

$(SHARED): $(SOURCES)
	$(LIBRARY) --target-dir target/shared-$(MODULE) $(if $(filter no,$(MODULE)),--no-default-features) \
		--crate-type cdylib -- -C link-arg=-Wl,-soname,libapprox_evict.so.$(ABI)
	@touch $@

# Always without the module, whose entry point would clash with another module's.
$(STATIC): $(SOURCES)
	$(LIBRARY) --target-dir target/static --no-default-features --crate-type staticlib
	@touch $@

$(PROGRAM): $(TOOL_SOURCES)
	$(CARGO) build --locked --release -p approx-evict-cli
	@touch $@

portable:
	@scripts/setup.sh package
	$(ZIGBUILD) rustc $(FOR_PACKAGES) -p approx-evict-cdylib --crate-type cdylib -- \
		-C link-arg=-Wl,-soname,libapprox_evict.so.$(ABI)
	$(ZIGBUILD) rustc $(FOR_PACKAGES) -p approx-evict-cli -- -C strip=symbols

install: all
	$(MAKE) copy-files

# `dist` gives it other files to copy than those of `all`.
copy-files:
	$(if $(filter yes,$(TOOL)),install -D -m 755 $(PROGRAM) '$(DESTDIR)$(BINDIR)/approx-evict')
	$(if $(filter yes,$(TOOL)),scripts/install-help.sh $(PROGRAM) '$(DESTDIR)$(DATADIR)')
	install -d '$(DESTDIR)$(INCLUDEDIR)' '$(DESTDIR)$(LIBDIR)/pkgconfig' '$(DESTDIR)$(LIBDIR)/cmake/approx-evict'
	install -m 644 include/approx_evict.h include/approx_evict.hpp '$(DESTDIR)$(INCLUDEDIR)'
	install -m 644 $(STATIC) '$(DESTDIR)$(LIBDIR)'
	install -m 755 $(SHARED) '$(DESTDIR)$(LIBDIR)/libapprox_evict.so.$(ABI)'
	ln -sf libapprox_evict.so.$(ABI) '$(DESTDIR)$(LIBDIR)/libapprox_evict.so'
	$(FILL_IN) packaging/approx-evict.pc > '$(DESTDIR)$(LIBDIR)/pkgconfig/approx-evict.pc'
	for file in approx-evict-config.cmake approx-evict-config-version.cmake; do \
		$(FILL_IN) packaging/$$file > '$(DESTDIR)$(LIBDIR)'/cmake/approx-evict/$$file || exit; \
	done

dist: portable $(STATIC)
	rm -rf target/dist/$(DIST)
	$(MAKE) copy-files TOOL=yes SHARED=$(PORTABLE)/libapprox_evict.so PROGRAM=$(PORTABLE)/approx-evict \
		DESTDIR=target/dist BINDIR=/$(DIST)/bin DATADIR=/$(DIST)/share LIBDIR=/$(DIST)/lib INCLUDEDIR=/$(DIST)/include
	scripts/copy-manual.sh target/dist/$(DIST)
	cp scripts/cluster-evict.sh target/dist/$(DIST)
	tar -C target/dist --owner=0 --group=0 -czf target/dist/$(DIST).tar.gz $(DIST)
	@echo target/dist/$(DIST).tar.gz

deb: portable
	@scripts/make-deb.sh $(PORTABLE) $(VERSION) $(GLIBC)
