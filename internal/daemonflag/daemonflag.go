// Package daemonflag lists the daemon's settings, for `runm daemon`, for mitosisd
// and for the configuration file, where each has the same name. It imports nothing.
package daemonflag

// DefaultFile is read by the machine's own node, if it exists.
const DefaultFile = "/etc/runm/daemon.toml"

// Flag is one setting. All take a value.
type Flag struct{ Name, Default, Usage string }

// All returns them, in the order of the manual.
func All() []Flag {
	return []Flag{
		{"config", DefaultFile, "read the other settings from the TOML `FILE`; flags go first"},
		{"listen", "", "serve other nodes at `HOST:PORT`; needs --key-file"},
		{"advertise", "", "put `HOST:PORT` into refs, not the address of --listen"},
		{"key-file", "", "trust the nodes that have the cluster key in `FILE`"},
		{"engine", "auto", "serve memory by this `ENGINE`: auto, user or kernel"},
		{"rdma", "", "move pages between nodes by RDMA on `DEVICE`, unencrypted"},
		{"pool-size", "16", "keep `N` shells ready"},
		{"cache-size", "half of memory", "keep up to `SIZE` of other nodes' seeds, such as 8GiB"},
		{"name", "the host's", "be known in the cluster as `NAME`"},
		{"etcd", "", "keep names and members in the etcd at `URLS`, with commas between"},
		{"etcd-ca", "", "verify etcd by the certificates in `FILE`"},
		{"etcd-cert", "", "show etcd the certificate in `FILE`"},
		{"etcd-key", "", "the private key for that is in `FILE`"},
		{"etcd-user", "", "log in to etcd as `USER`"},
		{"etcd-password-file", "", "that user's password is in `FILE`"},
		{"etcd-prefix", "/runm", "keep all keys under `PREFIX`"},
		{"lease", "30s", "have other nodes keep pages for this one through `DURATION` of silence"},
		{"patience", "10s", "kill a child whose page no node has given for `DURATION`"},
		{"metrics", "", "serve /metrics and /healthz at `HOST:PORT`, to anybody"},
		{"log-format", "text", "log in this `FORMAT`: text or json"},
		{"log-level", "info", "log from this `LEVEL` up: debug, info, warn or error"},
	}
}
