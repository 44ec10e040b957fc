package main

type ngFlags struct{}

func (*ngFlags) start(parts) (stop func(), err error) { return func() {}, nil }
