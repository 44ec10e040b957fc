package main

import (
	"io"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/logs"
)

type logFlags struct {
	LogFormat string `enum:"text,json" default:"text" help:"Form of the log on standard error: ${enum}."`
	LogLevel  string `enum:"debug,info,warn,error" default:"info" help:"Least that is logged: ${enum}. Call records are info."`

	queue *logs.Handler
}

// logger returns a log that never blocks. Call flush before the process ends.
func (f *logFlags) logger() *slog.Logger {
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // or the death of the log's reader would be ours
	var level slog.Level
	_ = level.UnmarshalText([]byte(f.LogLevel)) // the flag admits only names that it knows
	options := &slog.HandlerOptions{Level: level}
	f.queue = logs.NewHandler(os.Stderr, func(out io.Writer) slog.Handler {
		if f.LogFormat == "json" {
			return slog.NewJSONHandler(out, options)
		}
		return slog.NewTextHandler(out, options)
	})
	return slog.New(f.queue)
}

func (f *logFlags) flush() { f.queue.Flush(time.Second) }

// recordCalls logs each call that ends.
func recordCalls(media control.API, log *slog.Logger) (stop func()) {
	return logs.RecordCalls(media, log)
}
