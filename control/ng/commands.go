package ng

import (
	"errors"
	"fmt"
	"net/netip"
	"runtime/debug"
	"strings"
)

// command is an index of commands.
type command int

const (
	cmdOther command = iota
	cmdPing
	cmdOffer
	cmdAnswer
	cmdDelete
	cmdQuery
	cmdList
	cmdStatistics
	cmdBlock
	cmdUnblock
)

var commands = [...]struct{ name, statistic string }{
	cmdOther:      {"other", ""},
	cmdPing:       {"ping", "ping"},
	cmdOffer:      {"offer", "offer"},
	cmdAnswer:     {"answer", "answer"},
	cmdDelete:     {"delete", "delete"},
	cmdQuery:      {"query", "query"},
	cmdList:       {"list", "list"},
	cmdStatistics: {"statistics", "stats"},
	cmdBlock:      {"block-media", "blkmedia"},
	cmdUnblock:    {"unblock-media", "unblkmedia"},
}

// lacking are rtpengine's other commands, with why we do not have them.
var lacking = map[string]string{
	"start-recording": noRecording, "stop-recording": noRecording, "pause-recording": noRecording,
	"start-forwarding": noRecording, "stop-forwarding": noRecording,
	"publish": noRecording, "subscribe-request": noRecording, "subscribe-answer": noRecording, "unsubscribe": noRecording,
	"play-media": noPlaying, "stop-media": noPlaying, "play-dtmf": noPlaying, "block-dtmf": noPlaying, "unblock-dtmf": noPlaying,
	"silence-media": noPlaying, "unsilence-media": noPlaying,
}

// wording is a reason that scripts and modules may compare with rtpengine's.
type wording string

func (w wording) Error() string { return string(w) }

const (
	errUnknownCommand  wording = "Unrecognized command"
	errSessionLimit    wording = "Parallel session limit reached"
	errUnknownCall     wording = "Unknown call-id"
	errNothingToDelete wording = "Call-ID not found or tags didn't match"
	errNoCallID        wording = "No call-id in message"
	errNoFromTag       wording = "No from-tag in message"
	errNoToTag         wording = "No to-tag in message"
	errNoSDP           wording = "No SDP body in message"
	errBadSDP          wording = "Failed to parse SDP"
)

var errSameTags = errors.New("from-tag and to-tag are the same")

// overload is a refusal upon which the SIP server should try another proxy.
type overload struct{ error }

// respond returns the reply to a datagram, which is never changed after, or nil
// for none. The lock must be held.
func (s *Server) respond(datagram []byte, from netip.AddrPort) []byte {
	key := s.cache.key(datagram, from)
	if old, ok := s.cache.get(key); ok {
		s.counts.requests[old.command][resultRepeat]++
		return old.bytes
	}
	cookie, body, _ := strings.Cut(string(datagram), " ")
	if cookie == "" || len(cookie) == len(datagram) {
		s.counts.ignored[ignoredNoCookie]++
		return nil
	}
	w := &s.reply
	*w = reply{bytes: append(append(w.bytes[:0], cookie...), ' '), json: isJSON(body)}
	r := &s.request
	*r = request{}
	var (
		cmd     command
		outcome result
	)
	w.dict(func() {
		start := *w
		err := s.run(r, w, body, &cmd)
		if err == nil && len(w.bytes)+len(r.warning)+64 > maxDatagram {
			err = errors.New("the reply does not fit a datagram")
		}
		if err != nil {
			*w = start
			s.occasionally.Do(func() {
				s.log.Warn("an ng request was refused", "from", from, "command", commands[cmd].name, "call", fmt.Sprintf("%.256s", r.callID), "error", err)
			})
		}
		outcome = conclude(r, w, cmd, err)
	})
	clear(s.fields)
	s.counts.requests[cmd][outcome]++
	return s.cache.put(key, cmd, w.bytes)
}

// run carries out a request, and says in cmd which it was, even if it panics.
func (s *Server) run(r *request, w *reply, body string, cmd *command) (err error) {
	defer func() {
		if fault := recover(); fault != nil {
			s.log.Error("an ng request failed", "panic", fault, "stack", string(debug.Stack()))
			err = errors.New("internal error; the proxy's log has the cause")
		}
	}()
	if s.fields, err = decode(s.fields[:0], body); err != nil {
		return err
	}
	if err := r.read(s.fields); err != nil {
		return err
	}
	for i, c := range commands {
		if c.name == r.command {
			*cmd = command(i)
		}
	}
	switch *cmd {
	case cmdPing:
		return nil
	case cmdOffer:
		return s.negotiate(r, w, (*Server).offer)
	case cmdAnswer:
		return s.negotiate(r, w, (*Server).answer)
	case cmdDelete:
		return s.delete(r, w)
	case cmdQuery:
		return s.query(r, w)
	case cmdList:
		return s.list(r, w)
	case cmdStatistics:
		return s.statistics(r, w)
	case cmdBlock, cmdUnblock:
		return s.block(r, *cmd == cmdBlock)
	}
	if why, known := lacking[r.command]; known {
		return unsupported(strings.ReplaceAll(r.command, "-", " "), why)
	}
	if r.command == "" {
		return errors.New("the request has no command")
	}
	return errUnknownCommand
}

// conclude writes the result.
func conclude(r *request, w *reply, cmd command, err error) result {
	if err == nil {
		if r.warning != "" {
			w.key("warning").text(r.warning)
		}
		if cmd == cmdPing {
			w.key("result").text("pong")
		} else {
			w.key("result").text("ok")
		}
		return resultOK
	}
	outcome := resultError
	if errors.As(err, new(overload)) {
		w.key("message").text(err.Error())
		if outcome = resultLoadLimit; r.loadLimit {
			w.key("result").text("load limit")
			return outcome
		}
		// On these very words a module that knows no "load limit" tries another server.
		err = errSessionLimit
	}
	w.key("error-reason").text(err.Error())
	w.key("result").text("error")
	return outcome
}
