package api

import (
	"cmp"
	"maps"
	"net/http"
	"strconv"
	"strings"

	"github.com/runm-project/runm/internal/fn/call"
)

// wrapped begins each header that passes between a trigger's client and its function.
const wrapped = "Fn-Http-H-"

// endToEnd returns a copy without the headers that concern one connection.
func endToEnd(h http.Header) http.Header {
	kept := http.Header{}
	maps.Copy(kept, h)
	for _, list := range append([]string{"Connection,Expect,Keep-Alive,Proxy-Authenticate,Proxy-Authorization,Proxy-Connection,TE,Trailer,Transfer-Encoding,Upgrade"}, h["Connection"]...) {
		for name := range strings.SplitSeq(list, ",") {
			kept.Del(strings.TrimSpace(name))
		}
	}
	return kept
}

// forFunction returns a client's headers, less those by which it could pose as a workflow.
func forFunction(h http.Header) http.Header {
	kept := endToEnd(h)
	maps.DeleteFunc(kept, func(name string, _ []string) bool { return strings.HasPrefix(name, call.StepHeader) })
	return kept
}

// wrap returns the headers that describe a trigger's request to its function.
func wrap(r *http.Request) http.Header {
	header := http.Header{
		"Fn-Intent": {"httprequest"}, "Fn-Http-Method": {r.Method}, "Fn-Http-Request-Url": {baseURL(r) + r.URL.RequestURI()},
	}
	for name, values := range endToEnd(r.Header) {
		if name != "Content-Type" {
			name = wrapped + name
		}
		header[name] = values
	}
	return header
}

// unwrap returns the response that a function describes for a trigger's client.
func unwrap(h http.Header) (status int, _ http.Header, _ error) {
	text := cmp.Or(h.Get("Fn-Http-Status"), "200")
	status, err := strconv.Atoi(text)
	if err != nil || status < 200 || status > 999 {
		return 0, nil, call.Errorf(http.StatusBadGateway, "invalid function response: its Fn-Http-Status, %q, is no final HTTP status", text)
	}
	header := http.Header{}
	for name, values := range h {
		if inner, ok := strings.CutPrefix(name, wrapped); ok && inner != "" || name == "Content-Type" {
			header[inner] = values
		}
	}
	return status, header, nil
}
