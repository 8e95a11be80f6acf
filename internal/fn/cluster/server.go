package cluster

import (
	"encoding/gob"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"

	"github.com/runm-project/runm/internal/fn/call"
)

// Gateways speak gob over HTTP/2. Each request gets one reply, but for a start, which
// goes on in the same stream:
//
//	→ Launch    ← reply: the container is ready
//	→ Message   ← reply: the function's response
//
// So the caller knows that the function has not run until it has sent the Message.
const (
	loadPath  = "/v1/load"
	seedPath  = "/v1/seed"
	startPath = "/v1/start"
)

type reply struct {
	Error    *call.Error
	Ref      string
	Response call.Message
	// Calls leaves out the asker's, which it knows better.
	Calls, Capacity int
}

// service is the local invoker, as other gateways see it.
type service struct {
	local Local
	calls sync.Map // an *atomic.Int64 for each gateway's id
}

func (c *Cluster) newServer(local Local) *http.Server {
	s, mux := &service{local: local}, http.NewServeMux()
	mux.HandleFunc(loadPath, s.load)
	mux.HandleFunc(seedPath, s.seed)
	mux.HandleFunc(startPath, s.start)
	return &http.Server{
		Handler: mux, ReadHeaderTimeout: c.config.Lease, HTTP2: c.http2Config(),
		TLSConfig: c.identity.tlsConfig(func(id string) bool { return c.peer(c.ctx, id) != nil }),
		ErrorLog:  slog.NewLogLogger(c.config.Log.Handler(), slog.LevelDebug),
	}
}

// http2Config ends a connection, and so its calls, when the other end falls silent.
func (c *Cluster) http2Config() *http.HTTP2Config {
	return &http.HTTP2Config{SendPingTimeout: c.config.Lease / 4, PingTimeout: c.config.Lease / 2}
}

func (s *service) callsOf(r *http.Request) *atomic.Int64 {
	count, _ := s.calls.LoadOrStore(idOf(r.TLS), new(atomic.Int64))
	return count.(*atomic.Int64)
}

// A reply that can't be sent shows at the other end, as a broken stream.

func (s *service) load(w http.ResponseWriter, r *http.Request) {
	calls, capacity := s.local.Load()
	_ = gob.NewEncoder(w).Encode(reply{Calls: max(0, calls-int(s.callsOf(r).Load())), Capacity: capacity})
}

func (s *service) seed(w http.ResponseWriter, r *http.Request) {
	var f call.Function
	if gob.NewDecoder(r.Body).Decode(&f) == nil {
		ref, err := s.local.Seed(r.Context(), f)
		_ = gob.NewEncoder(w).Encode(reply{Error: call.Explain(err), Ref: ref})
	}
}

func (s *service) start(w http.ResponseWriter, r *http.Request) {
	in, out := gob.NewDecoder(r.Body), gob.NewEncoder(w)
	var launch call.Launch
	if in.Decode(&launch) != nil {
		return
	}
	s.callsOf(r).Add(1)
	defer s.callsOf(r).Add(-1)

	instance, err := s.local.Start(r.Context(), launch)
	if _ = out.Encode(reply{Error: call.Explain(err)}); err != nil {
		return
	}
	defer instance.Close()
	var request call.Message
	if http.NewResponseController(w).Flush() != nil || in.Decode(&request) != nil {
		return
	}
	response, err := instance.Call(request)
	_ = out.Encode(reply{Error: call.Explain(err), Response: response})
}
