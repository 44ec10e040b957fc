package sip

import "mediaproxy/internal/sipstack"

// Every message leaves through this file, which sees to it that what the
// message tells of is stored first.

func serverPeer(psi string) peer { return peer{Server: sipstack.Identity(psi)} }

// serverName names the server that sent a request.
func (r *request) serverName() string {
	if ids := r.identities(); r.peer.Server == "" && len(ids) > 0 {
		return ids[0]
	}
	return r.peer.Server
}

// respond sends a response. It reports false if a final one went before.
func (r *request) respond(response *sipstack.Message) bool { return r.accept(response, nil) }

// accept is respond for the 2xx to an INVITE. acked gets the ACK, or nil if none comes.
func (r *request) accept(response *sipstack.Message, acked func(*sipstack.Message)) bool {
	if response.Status/100 == 2 {
		r.f.settle()
	}
	return r.tx.Accept(response, acked)
}

// send sends the request that a dialog has just made. The dialog must have been
// committed since, so that no restart can use its CSeq again.
func (f *Function) send(d sipstack.Dialog, _ peer, request *sipstack.Message, handle func(*sipstack.Message)) *sipstack.ClientTx {
	if d.RemoteTag != "" { // the invitations of a large group do not wait one by one
		f.settle()
	}
	return f.stack.Send(d, request, handle)
}
