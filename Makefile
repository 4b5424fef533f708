# docs/contributing/testing.md says what each target does and needs.

CARGO ?= cargo
DEPS = packaging/install-deps
TARGET_DIR = $(abspath $(or $(CARGO_TARGET_DIR),target))
SYSTEMS = x86_64-unknown-linux-gnu aarch64-unknown-linux-gnu aarch64-apple-darwin x86_64-pc-windows-gnu
DEBUG = CHELA="$(TARGET_DIR)/debug/chela"
PROFILE = release
RELEASE = CHELA="$(TARGET_DIR)/release/chela"

.PHONY: cluster test-cluster test-releases test-manual test-console test-root test-gnome test-windows
.PHONY: help demo test lint interop test-vm test-long test-dist test-targets test-all check-cross dist bench hot-code fuzz test-build release-build
.NOTPARALLEL:

help:
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-12s %s\n", $$1, $$2 }' Makefile

demo: ## Build chela and show one whole round on this machine (ARGS="--enable camera")
ifeq ($(findstring --enable,$(ARGS)),)
	@$(DEPS) build
	$(CARGO) run --locked --profile demo --no-default-features -- demo $(ARGS)
else
	@$(DEPS) build capture
	$(CARGO) run --locked -- demo $(ARGS)
endif

cluster: ## Run three gateways, three NATS servers and HAProxy on this machine, until Ctrl-C
	@$(DEPS) build capture cluster
	$(CARGO) build --locked
	$(DEBUG) packaging/cluster/run

test: ## Run the Rust tests
	@$(DEPS) build capture test test-devices test-input test-proxies
	$(CARGO) test --locked --workspace --no-fail-fast
	CHELA_STORE=nats $(CARGO) test --locked --workspace --test gateway -- --skip cluster::

test-root: ## Run the few Rust tests that need root, through sudo if you are not
	@$(DEPS) build capture
	$(CARGO) $(if $(filter 0,$(shell id -u)),,--config 'target."cfg(unix)".runner="sudo"') test --locked --workspace --lib -- --ignored as_root

test-releases: ## Test beside chela 0.1.0, built from the history, and the upgrade from it
	@$(DEPS) build capture
	released=$$(tests/releases/build) && CHELA_RELEASED="$$released" $(CARGO) test --locked --workspace --test releases -- --ignored

test-gnome: ## Test mouse and keyboard on a headless GNOME
	@$(DEPS) build capture test-devices test-input test-gnome
	$(CARGO) test --locked --workspace --test devices -- --ignored input::gnome

test-cluster: ## Test make cluster, and kill, freeze and cut apart its servers in network namespaces
	@$(DEPS) build capture cluster
	$(CARGO) test --locked --workspace --test cluster -- --ignored --skip at_length

lint: ## Check formatting, lints, scripts, links, the build without capture, and the dependencies' licences
	@$(DEPS) build capture lint
	$(CARGO) fmt --all --check
	rustfmt --edition 2024 --check tests/windows/probe.rs
	packaging/check-scripts
	packaging/check-javascript
	tests/manual/check-links
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	$(CARGO) check --locked --no-default-features
	for system in $(SYSTEMS); do packaging/cargo-deny --locked --target $$system check licenses bans sources || exit; done

interop: test-build ## Test against the real OpenClaw (OPENCLAW_RELEASES="cur mid old")
	@$(DEPS) interop test-devices test-input test-proxies
	$(DEBUG) tests/interop/run $(ARGS)

test-console: test-build ## Test the web console in Chromium
	@$(DEPS) interop test-console test-devices test-proxies
	$(DEBUG) tests/console/run $(ARGS)

test-manual: test-build ## Run the commands of the README and the guides, and check the manual's links
	@$(DEPS) interop test-devices test-proxies test-manual
	$(DEBUG) tests/manual/run $(ARGS)

test-vm: test-build ## Test cameras, the sandbox on older kernels, and a power cut, in a QEMU guest
	@$(DEPS) vm test test-devices
	tests/vm/setup
	$(DEBUG) tests/vm/camera
	$(DEBUG) tests/vm/sandbox
	$(DEBUG) tests/vm/power-cut

test-dist: ## Test this machine's packages, install.sh, and the services under systemd in the guest
	@$(DEPS) dist vm test-dist test-devices
	packaging/dist --profile $(PROFILE)
	PROFILE=$(PROFILE) tests/dist/run
	tests/dist/installer
	tests/vm/service dist/chela_*_amd64.deb
	tests/vm/service-installer dist
	PROFILE=$(PROFILE) tests/dist/cargo-install

test-targets: ## Build the packages of every target, and run each under qemu-user or Wine (TARGET=TRIPLE)
	@$(DEPS) build capture dist test test-dist test-devices
	packaging/dist --profile $(PROFILE) --target $(or $(TARGET),all)
	PROFILE=$(PROFILE) tests/dist/run $(or $(TARGET),all)

test-windows: ## Test the Windows program under Wine (ARGS="service task")
	@$(DEPS) build capture link-windows run-windows interop test-devices test-windows
	tests/windows/run $(ARGS)

test-long: release-build ## Run the long fault and soak tests, on a release build
	@$(DEPS) build capture test cluster
	$(RELEASE) $(CARGO) test --locked --workspace --test node --test cluster -- --ignored --nocapture at_length

test-all: export OPENCLAW_RELEASES ?= cur mid old
test-all: lint test test-cluster test-releases test-gnome interop test-console test-manual test-vm test-long test-dist test-targets test-windows check-cross ## Run every check, against three OpenClaw releases

check-cross: ## Type-check for macOS, Windows and arm64 Linux
	@$(DEPS) build capture
	packaging/check-cross all

dist: ## Build packages into dist/ (TARGET=TRIPLE or all; PROFILE=dev for a quicker trial)
	@$(DEPS) dist
	packaging/dist --profile $(PROFILE) $(if $(TARGET),--target $(TARGET))

bench: release-build ## Measure chela beside OpenClaw and OpenSSH (ARGS="node files gateway payload recovery scale cluster screen computer ssh")
	@$(DEPS) interop test-devices test-input
	$(RELEASE) benches/run $(ARGS)

hot-code: ## Renew the list of functions that the linker puts side by side
	@$(DEPS) build capture hot-code
	$(CARGO) rustc --locked --release --bin chela -- -C strip=none
	packaging/find-hot-code "$(TARGET_DIR)/release/chela" >"$(TARGET_DIR)/hot-code.ld"
	cp "$(TARGET_DIR)/hot-code.ld" packaging/

fuzz: ## Run the fuzz targets (ARGS="SECONDS TARGET...")
	@$(DEPS) build
	fuzz/run $(ARGS)

# With the features that `cargo test` picks, so that nothing is compiled twice.
test-build:
	@$(DEPS) build capture
	$(CARGO) build --locked --workspace --all-targets

release-build:
	@$(DEPS) build capture
	$(CARGO) build --locked --release
