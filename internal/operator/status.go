package operator

import (
	"cmp"
	"context"
	"fmt"

	"mediaproxy/internal/terminal"
)

// Status shows the state of the proxy.
func (c *Commands) Status(ctx context.Context) error {
	s, err := c.API.Status(ctx)
	if err != nil {
		return err
	}
	if c.JSON {
		return terminal.JSON(c.Out, s)
	}
	head, state := new(terminal.Table), "taking calls"
	if s.Draining {
		state = "draining"
	}
	head.Add("State", state)
	if s.Trouble != "" {
		head.Add("Trouble", s.Trouble)
	}
	head.Add("Version", s.Version)
	head.Add("Started", since(s.Started))
	head.Add("Fast path", s.FastPath+": "+s.FastPathReason)
	head.Add("Calls", fmt.Sprintf("%d now, %d since the start, %d refused", s.Calls, s.Totals.Calls, s.Totals.Refused))
	head.Add("Ended", cmp.Or(tally(s.Totals.Ended), "none"))
	head.Add("Sessions", number(s.Sessions))
	head.Add("Legs", fmt.Sprintf("%d of %d", s.Legs, s.MaxLegs))
	head.Add("Ports", fmt.Sprintf("%d bound, %d free, in %s", s.Ports, s.FreePorts, s.PortRange))
	head.Add("Routes", fmt.Sprintf("%d, of which %d in the kernel", s.Routes, s.KernelRoutes))
	head.Add("Bursts", number(s.Totals.Bursts))
	head.Add("Packets", fmt.Sprintf("%d by the kernel, %d by Go", s.Packets.Kernel, s.Packets.User))
	head.Add("Drops", cmp.Or(tally(s.Drops), "none"))

	interfaces := terminal.NewTable("INTERFACE", "ADDRESS", "ADVERTISED", "DEVICE", "QUEUES")
	for _, i := range s.Interfaces {
		queues := ""
		if i.ReceiveQueues > 0 {
			queues = number(i.ReceiveQueues)
		}
		interfaces.Add(i.Name, i.Address, i.Advertised, i.Device, queues)
	}
	return terminal.Print(c.Out, head, interfaces)
}
