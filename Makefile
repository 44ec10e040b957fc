# demo, test and bench each do their own set-up. All they need is Go.

LINT_VERSION := v2.15.0
LINT := bin/golangci-lint-$(LINT_VERSION)
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)

TEST_PACKAGES := gcc libc6-dev iproute2 tshark sip-tester kamailio rtpengine-daemon libxml2-utils
BPF_PACKAGES := clang-14 llvm-14 libbpf-dev linux-libc-dev

.PHONY: demo build test bench lint generate generated test-packages bpf-packages linter

demo:
	go run ./cmd/mediaproxy demo

build:
	CGO_ENABLED=0 go build -o bin/mediaproxy ./cmd/mediaproxy

# The kernel tests need root. Without it they skip, and say so under go test -v.
# Packages take turns, since those that forward real packets want the cores.
test: test-packages
	go test -race -p 1 ./...
	go test -tags portable ./mux

# make bench ARGS='--full' passes flags on.
bench: build
	scripts/install-packages rtpengine-daemon sip-tester
	$(SUDO) bin/mediaproxy bench $(ARGS)

lint: linter
	go vet ./...
	go vet -tags portable ./mux
	GOOS=darwin go build ./...
	GOOS=windows go build ./...
	$(LINT) run ./...

generate: bpf-packages
	go generate ./...

# generated fails if the committed BPF objects are not what their sources give.
generated:
	@before=$$(find . -name '*_bpfe[lb].*' | sort | xargs cksum) && $(MAKE) generate && \
	test "$$before" = "$$(find . -name '*_bpfe[lb].*' | sort | xargs cksum)" || \
	{ echo 'The BPF objects were stale, or could not be built: run make generate and commit the result.' >&2; exit 1; }

test-packages:
	scripts/install-packages $(TEST_PACKAGES)

bpf-packages:
	scripts/install-packages $(BPF_PACKAGES)

linter: $(LINT)

$(LINT):
	GOBIN=$(CURDIR)/bin go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv bin/golangci-lint $@
