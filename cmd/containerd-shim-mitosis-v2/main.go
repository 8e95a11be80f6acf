// Command containerd-shim-mitosis-v2 is containerd's runtime io.containerd.mitosis.v2.
package main

import "github.com/runm-project/runm/internal/shim"

func main() { shim.Main() }
