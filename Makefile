# Each target first installs the Debian packages that it needs, if any are missing.

TARGET := $(or $(CARGO_TARGET_DIR),target)
DROWSE := $(TARGET)/release/drowse
DIST := $(TARGET)/dist

BUILD_PACKAGES := cc=gcc libc6-dev
DEMO_PACKAGES := qemu-system-x86_64=qemu-system-x86 e2fsprogs libfaketime xz=xz-utils zstd=zstd \
	ffmpeg=ffmpeg mpeg2dec
SYSTEM_PACKAGES := debian-archive-keyring fakeroot mmdebstrap uidmap
LINT_PACKAGES := shellcheck=shellcheck tsc=node-typescript
TEST_PACKAGES := btrfs-progs chromium=chromium dmsetup fio lame libvirt-clients libxml2-utils \
	mtools ovmf qemu-img=qemu-utils rsync=rsync sqlite3 strace syslinux systemd-analyze=systemd xfsprogs \
	libiscsi-bin sdparm sg3-utils

RECORDINGS := mpeg:full nas:quick server:quick

# More than there are cores, since most tests wait for a guest or a modelled drive.
TEST_THREADS ?= $(shell expr $$(nproc) + 2)

SOURCES = find . -path ./target -prune -o -path ./.git -prune -o -path ./drowse-out -prune -o

.PHONY: help build demo test test-systems lint suite results recordings bench crash-test fuzz static-agent deb

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 14

build: ## Build drowse and drowse-agent into target/release
	@.ci/install $(BUILD_PACKAGES)
	cargo build --release

demo: ## Play MPEG in a real guest, with and without bursty prefetching
	@.ci/install $(BUILD_PACKAGES) $(DEMO_PACKAGES)
	cargo build --release
	$(DROWSE) run mpeg --param MOVIE_KIB=21600 --duration 185s --policy baseline,bursty --cache 10M

test: ## Run every check and test, with real guests
	@.ci/install $(BUILD_PACKAGES) $(DEMO_PACKAGES) $(LINT_PACKAGES) $(SYSTEM_PACKAGES) $(TEST_PACKAGES)
	@$(MAKE) --no-print-directory lint
	cargo test --workspace --no-fail-fast -- --test-threads=$(TEST_THREADS)

test-systems: ## Test every storage stack on two kernels, and the package under libvirt and KVM, in guests
	@.ci/install $(BUILD_PACKAGES) $(DEMO_PACKAGES) $(SYSTEM_PACKAGES) \
		btrfs-progs cryptsetup-bin dmsetup dpkg-dev libdevmapper-event1.02.1 libedit2 xfsprogs
	cargo test --release -p drowse --test agent --test systems --no-fail-fast -- --ignored --show-output

lint: ## Run rustfmt, clippy, shellcheck and the JavaScript type check
	@.ci/install $(BUILD_PACKAGES) $(LINT_PACKAGES)
	@cargo fmt --version >/dev/null && cargo clippy --version >/dev/null || \
		rustup component add rustfmt clippy
	cargo fmt --all --check
	$(SOURCES) -type f \( -name '*.sh' -o -name run \) -exec shellcheck .ci/install {} +
	$(SOURCES) -name '[jt]sconfig.json' -print | xargs -r -t -n 1 tsc --noEmit --checkJs --project
	cargo clippy --workspace --all-targets -- -D warnings

suite: build ## Run every workload under its presets; SIZE=full for the published figures
	@.ci/install $(DEMO_PACKAGES) $$($(DROWSE) guest workloads | sed -n 's/^ *needs: //p')
	$(DROWSE) run suite --size $(or $(SIZE),quick)

results: build ## Write docs/results.md from this build; takes hours, and resumes. ONLY=mpeg,... or SIZE=quick for less
	@.ci/install $(DEMO_PACKAGES) $$($(DROWSE) guest workloads | sed -n 's/^ *needs: //p')
	cargo run --release -p drowse --example results -- $(DROWSE) docs/results.md \
		--size $(or $(SIZE),full) $(if $(ONLY),--only $(ONLY))

recordings: build ## Record again the baseline runs that are built into drowse replay
	@.ci/install $(DEMO_PACKAGES) sqlite3
	set -e; for run in $(RECORDINGS); do \
		name=$${run%:*}; \
		$(DROWSE) run $$name --size $${run#*:} --out drowse-out/$$name; \
		zstd -19 -qf drowse-out/$$name/baseline.drowse -o backend/replay/recordings/$$name.drowse.zst; \
	done

bench: build ## Measure the server's throughput beside qemu-storage-daemon's, and replay's speed
	@.ci/install qemu-system-x86_64=qemu-system-x86
	cargo build --release -p drowse-testkit --example bench
	cargo run --release -p drowse-replay --example benchmark
	$(TARGET)/release/examples/bench $(DROWSE)

crash-test: ## Simulate 1,000,000 crashes, then kill real servers 400 times
	@.ci/install $(BUILD_PACKAGES) qemu-system-x86_64=qemu-system-x86 qemu-img=qemu-utils rsync=rsync strace
	DROWSE_CRASHES=1000000 cargo test --release -p drowse-crash -- --nocapture
	DROWSE_KILLS=200 DROWSE_MISHAPS=20 cargo test -p drowse --test nvcache -- --nocapture kills_ mishaps

fuzz: ## Fuzz every parser of untrusted input; needs cargo-fuzz
	tests/fuzz/run

static-agent: ## Build target/dist/drowse-agent, which runs in any x86-64 Linux guest
	@.ci/install $(BUILD_PACKAGES)
	cargo rustc --release -p drowse --bin drowse-agent -- -C target-feature=+crt-static -C strip=symbols
	install -D $(TARGET)/release/drowse-agent $(DIST)/drowse-agent

deb: static-agent ## Build a Debian package into target/dist
	@.ci/install dpkg-dev
	cargo build --release
	backend/drowse/packaging/deb.sh $(DROWSE) $(DIST)/drowse-agent $(DIST)
