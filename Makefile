# demo, test, bench and dist each do their own set-up. All they need is Go.

LINT_VERSION := v2.15.0
LINT := bin/golangci-lint-$(LINT_VERSION)
VULN_VERSION := v1.10.0
VULN := bin/govulncheck-$(VULN_VERSION)
ARCHS := amd64 arm64
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)

TEST_PACKAGES := gcc libc6-dev iproute2 tshark sip-tester kamailio rtpengine-daemon libxml2-utils \
	chromium redis-server keepalived prometheus xmlsec1 nftables curl zsh fish
DEB_TEST_PACKAGES := systemd iproute2 curl
BPF_PACKAGES := clang-14 llvm-14 libbpf-dev linux-libc-dev

# Only the race detector needs cgo. With one setting for all else, each package
# is compiled twice and no more.
export CGO_ENABLED := 0

# Compilers and linters are quicker if they collect less garbage.
compile lint tools: export GOGC := 400

.PHONY: demo build dist test compile check-package bench lint vulncheck generate generated packages test-packages bpf-packages tools

demo:
	go run ./cmd/mediaproxy demo

build:
	go build -o bin/mediaproxy ./cmd/mediaproxy

# make dist VERSION=1.2.0 ARCHS=amd64 overrides the checkout's version and the architectures.
dist:
	GOFLAGS="$$(go env GOFLAGS) -trimpath" scripts/dist dist $(ARCHS)

# The kernel tests need root. Without it they skip, and say so under go test -v.
# Two packages run at a time, since those that forward real packets want the cores.
test: test-packages compile
	CGO_ENABLED=1 go test -race -p 2 -vet=off -exec 'env CGO_ENABLED=0' ./...
	go test -vet=off -tags portable ./mux

# compile fills Go's cache on every core, which go test -p 2 would do on two.
compile:
	go list -export -deps ./... >/dev/null
	CGO_ENABLED=1 go list -race -export -deps -test ./... >/dev/null

# This package is built without -trimpath, which would compile everything once more.
check-package:
	scripts/install-packages $(DEB_TEST_PACKAGES)
	scripts/dist bin/package "$$(go env GOARCH)"
	$(SUDO) scripts/check-package bin/package/*.deb

# make bench ARGS='--full' passes flags on.
bench: build
	scripts/install-packages rtpengine-daemon sip-tester
	$(SUDO) bin/mediaproxy bench $(ARGS)

lint: $(LINT)
	go vet ./...
	go run ./scripts/typecheck darwin/arm64 windows/amd64 linux/arm64
	$(LINT) run ./...
	$(LINT) run --build-tags portable --enable-only govet ./mux

vulncheck: $(VULN)
	scripts/check-vulnerabilities $(VULN)

generate: bpf-packages
	go generate ./...

# generated fails if the committed BPF objects are not what their sources give.
generated:
	@before=$$(find . -name '*_bpfe[lb].*' | sort | xargs cksum) && $(MAKE) generate && \
	test "$$before" = "$$(find . -name '*_bpfe[lb].*' | sort | xargs cksum)" || \
	{ echo 'The BPF objects were stale, or could not be built: run make generate and commit the result.' >&2; exit 1; }

packages:
	scripts/install-packages $(sort $(TEST_PACKAGES) $(DEB_TEST_PACKAGES) $(BPF_PACKAGES))

test-packages:
	scripts/install-packages $(TEST_PACKAGES)

bpf-packages:
	scripts/install-packages $(BPF_PACKAGES)

tools: $(LINT) $(VULN)

$(LINT):
	GOBIN=$(CURDIR)/bin go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv bin/golangci-lint $@

$(VULN):
	GOBIN=$(CURDIR)/bin go install golang.org/x/vuln/cmd/govulncheck@$(VULN_VERSION)
	mv bin/govulncheck $@
