//go:build engines

package engines

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"net"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/runm-project/runm/internal/testbed"
)

// serveFunctionImage serves function.c's image on a node's loopback, as much of a
// registry as a pull needs. It returns the image's name.
func serveFunctionImage(t *testing.T, node *testbed.Node) string {
	program, err := os.ReadFile(filepath.Join(testbed.Scratch(), "function"))
	must(t, err)
	layer, err := archive(map[string][]byte{"function": program})
	must(t, err)
	blobs := map[string][]byte{}
	add := func(kind string, data []byte) object {
		digest := fmt.Sprintf("sha256:%x", sha256.Sum256(data))
		blobs[digest] = data
		return object{"mediaType": "application/vnd.oci.image." + kind, "digest": digest, "size": len(data)}
	}
	files := add("layer.v1.tar", layer)
	blobs["1"] = encode(object{"schemaVersion": 2, "layers": []object{files}, "config": add("config.v1+json", encode(object{
		"os": "linux", "architecture": runtime.GOARCH,
		"config": object{"Entrypoint": []string{"/function"}, "Env": []string{"FROM=image"}},
		"rootfs": object{"type": "layers", "diff_ids": []any{files["digest"]}},
	}))})
	add("manifest.v1+json", blobs["1"])

	var listener net.Listener
	must(t, node.InNetwork(func() (err error) {
		listener, err = net.Listen("tcp", "127.0.0.1:0")
		return err
	}))
	t.Cleanup(func() { listener.Close() })
	go func() {
		_ = http.Serve(listener, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { // It ends with the listener.
			blob, found := blobs[path.Base(r.URL.Path)]
			if !found {
				http.NotFound(w, r)
				return
			}
			w.Header().Set("Content-Type", "application/vnd.oci.image.manifest.v1+json")
			http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(blob))
		}))
	}()
	return listener.Addr().String() + "/function:1"
}

func TestGatewayForksFunctionsFromContainerdsImages(t *testing.T) {
	for _, r := range releases {
		t.Run(r.name, func(t *testing.T) {
			d := startContainerd(t, r, "default")
			node, err := cluster.AddNode()
			must(t, err)
			t.Cleanup(func() { must(t, node.Close()) })
			image := serveFunctionImage(t, node)
			g, err := node.StartGateway()
			must(t, err)
			t.Cleanup(g.Close)
			app, err := g.Create("apps", object{"name": "app"})
			must(t, err)

			type answer struct {
				Born, UID, Seccomp int
				From               string
			}
			invoke := func(image string, config object) (first answer, err error) {
				fn, err := g.Create("fns", object{"app_id": app, "name": unique("f"), "image": image, "config": config})
				must(t, err)
				var second answer
				if err = g.Call("POST", "/invoke/"+fn, "", &first); err == nil {
					must(t, g.Call("POST", "/invoke/"+fn, "", &second))
					equal(t, "another child of the same seed", second, first)
				}
				return first, err
			}

			pulled, err := invoke(image, nil)
			must(t, err)
			equal(t, "the pulled image's answer", pulled, answer{pulled.Born, 1000, 2, "image"})

			d.ctr.run(t, "images", "tag", image, "localhost/present:1")
			present, err := invoke("localhost/present:1", object{"FROM": "config"})
			must(t, err)
			equal(t, "the variable", present.From, "config")

			if _, err = invoke(strings.TrimSuffix(image, "1")+"2", nil); err == nil || !strings.Contains(err.Error(), "can't be pulled") {
				t.Errorf("a missing image: %v", err)
			}

			must(t, g.Stop())
			if leases := d.ctr.run(t, "leases", "list", "--quiet"); leases != "" {
				t.Errorf("containerd is left with the leases %s", leases)
			}
		})
	}
}
