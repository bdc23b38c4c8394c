VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
PREFIX  ?= $(if $(filter 0,$(shell id -u)),/usr/local,$(HOME)/.local)
BINDIR  ?= $(PREFIX)/bin
IMAGE   ?= ipf:local
PLATFORMS ?= linux_amd64 linux_arm64 darwin_amd64 darwin_arm64

BUILD := CGO_ENABLED=0 go build -trimpath -ldflags '-s -w -X github.com/ipf-cluster/ipf/internal/version.release=$(VERSION)'
TOOLS := $(CURDIR)/bin/tools
# The release whose API must keep working.
RELEASE := 6765fad
# The race detector needs a C compiler. Without one the tests still run.
RACE  ?= $(if $(filter 1,$(shell go env CGO_ENABLED)),-race)

# build-for writes both programs to bin/OS_ARCH.
build-for = export GOOS=$(word 1,$(subst _, ,$1)) GOARCH=$(word 2,$(subst _, ,$1)) && \
	$(BUILD) -o bin/$1/ipf-node ./cmd/node && $(BUILD) -o bin/$1/ipfctl ./cmd/ipfctl

.PHONY: bench help build install dist image demo test e2e faults lint generate check-generated clean

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / {printf "%-16s %s\n", $$1, $$2}' $(MAKEFILE_LIST)

build: ## Write bin/ipf-node and bin/ipfctl
	$(BUILD) -o bin/ipf-node ./cmd/node
	$(BUILD) -o bin/ipfctl ./cmd/ipfctl

install: build ## Copy both to PREFIX/bin: /usr/local for root, else ~/.local
	install -d '$(DESTDIR)$(BINDIR)'
	install -m 755 bin/ipf-node bin/ipfctl '$(DESTDIR)$(BINDIR)'

dist: build ## Write archives, Debian packages and checksums for PLATFORMS to dist/
	$(foreach platform,$(PLATFORMS),$(call build-for,$(platform)) &&) true
	deploy/package.sh dist '$(VERSION)' $(PLATFORMS)

image: ## Build the container image IMAGE
	$(call build-for,linux_$(shell go env GOARCH))
	deploy/package.sh image '$(IMAGE)' linux_$(shell go env GOARCH)

demo: build ## Run three nodes and a sample backend on 127.0.0.1
	$(BUILD) -o bin/ipf-demo ./examples/demo
	@bin/ipf-demo

test: ## Run the tests that need only Go
	go test $(RACE) -timeout 20m ./test ./... # the slowest first

e2e: ## Run the tests that need other programs
	go test -tags e2e -count=1 -timeout 20m ./test/e2e/...

BENCH  ?= Requests|Memory|TrieLookup|Writes|Spread|FiftyNodes|Load|DuringImport|ClusterLimit|Tail|Firewall
ROUNDS ?= 5
bench: ## Compare with bart, nginx, HAProxy, Caddy, etcd, fail2ban and nft, as root; BENCH=TenMillion for scale
	$(if $(IPF_TEST_DATA),IPF_TEST_DATA='$(abspath $(IPF_TEST_DATA))') \
		go -C bench test -run '^$$' -bench '$(BENCH)' -benchtime $(ROUNDS)x -timeout 2h

faults: ## Check a cluster under faults, as root; SEED=1 DURATION=30m VOTERS=5 for a long run
	go test -tags faults -count=1 -v -parallel 4 -timeout 0 -run '^TestFaults$$' ./test/faults -seed $(or $(SEED),1) -duration $(or $(DURATION),0) -voters $(or $(VOTERS),3)

lint: $(TOOLS)/golangci-lint $(TOOLS)/buf ## Check the Go and protobuf sources
	@unformatted=$$(gofmt -l $$(git ls-files -co --exclude-standard '*.go')); \
		test -z "$$unformatted" || { echo "gofmt would change: $$unformatted"; exit 1; }
	$(TOOLS)/golangci-lint run ./...
	go vet -tags e2e,faults ./...
	go -C bench vet ./...
	$(TOOLS)/buf lint
	git archive $(RELEASE) buf.yaml proto | $(TOOLS)/buf breaking --against '-#format=tar'
	$(TOOLS)/buf format --diff --exit-code

generate: $(TOOLS)/buf ## Write the Go code for proto/
	$(TOOLS)/buf generate

check-generated: $(TOOLS)/buf ## Fail if the Go code for proto/ is out of date
	@fresh=$$(mktemp -d); trap 'rm -rf "$$fresh"' EXIT; \
		$(TOOLS)/buf generate --output "$$fresh" && \
		diff -r -x '*.proto' -x doc.go proto "$$fresh/proto" || { echo 'run "make generate"'; exit 1; }

clean: ## Remove what was built
	rm -rf bin dist

# Each tool is pinned in a module of its own, which keeps it out of go.mod.
$(TOOLS)/buf: tools/buf/go.mod
	GOBIN='$(TOOLS)' go -C tools/buf install tool
	@touch '$@'

$(TOOLS)/golangci-lint: tools/lint/go.mod
	GOBIN='$(TOOLS)' go -C tools/lint install tool
	@touch '$@'
