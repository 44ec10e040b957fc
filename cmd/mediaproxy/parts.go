package main

import (
	"log/slog"

	"github.com/prometheus/client_golang/prometheus"

	"mediaproxy/control"
	"mediaproxy/internal/state"
)

// parts are what a front end is built on.
type parts struct {
	media   control.API
	store   state.Store // nil keeps nothing
	metrics prometheus.Registerer
	log     *slog.Logger
}
