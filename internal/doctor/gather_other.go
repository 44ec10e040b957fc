//go:build !linux

package doctor

func gather(Subject) live { return live{} }
