version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gocritic
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    misspell:
      mode: restricted
    revive:
      rules:
        - name: exported
          arguments: [disableStutteringCheck]
        - name: package-comments
        - name: context-as-argument
        - name: error-return
        - name: error-strings
        - name: indent-error-flow
        - name: receiver-naming
        - name: unused-parameter
        - name: var-naming
    # Imports run one way: see docs/architecture.md.
    depguard:
      rules:
        floor:
          files: ["**/floor/*.go", "!$test"]
          deny:
            - {pkg: mediaproxy, desc: floor stands alone}
            - {pkg: net, desc: floor has no I/O}
            - {pkg: os, desc: floor has no I/O}
        mux:
          files: ["**/mux/*.go", "!$test"]
          deny:
            - {pkg: mediaproxy, desc: "mux knows routes, not calls"}
        ebpf:
          files: ["**/ebpf/*.go", "!$test"]
          deny:
            - {pkg: mediaproxy/plane, desc: ebpf mirrors mux}
            - {pkg: mediaproxy/control, desc: ebpf mirrors mux}
        plane:
          files: ["**/plane/*.go", "!$test"]
          deny:
            - {pkg: mediaproxy/ebpf, desc: cmd plugs the offload in}
            - {pkg: mediaproxy/control/, desc: plane knows no front end}
            - {pkg: mediaproxy/internal/state/, desc: cmd plugs the store in}
        control:
          files: ["**/control/**", "!$test"]
          deny:
            - {pkg: mediaproxy/plane, desc: front ends know the control interface alone}
            - {pkg: mediaproxy/mux, desc: front ends know the control interface alone}
            - {pkg: mediaproxy/ebpf, desc: front ends know the control interface alone}
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
