//go:build engines

package engines

import (
	"archive/tar"
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/runm-project/runm/internal/testbed"
)

const (
	imagesFile = "images.tar"
	webImage   = "localhost/web:1"
	otherImage = "localhost/other:1" // the same program, in a different image
	pauseImage = "localhost/pause:1"
)

// object is a JSON object.
type object = map[string]any

func imagesPath() string { return filepath.Join(testbed.Scratch(), imagesFile) }

// writeImages writes the images as `docker save` would, which all engines read.
func writeImages(path, program string) error {
	web, err := os.ReadFile(program)
	if err != nil {
		return err
	}
	files := map[string][]byte{}
	var manifest []object
	for i, image := range []struct{ name, verb string }{{webImage, "serve"}, {otherImage, "serve"}, {pauseImage, "pause"}} {
		layer, err := archive(map[string][]byte{"web": web, "data/": nil, "image": []byte(image.name)})
		if err != nil {
			return err
		}
		layerFile, configFile := fmt.Sprintf("%d.tar", i), fmt.Sprintf("%d.json", i)
		files[layerFile] = layer
		files[configFile] = encode(object{
			"os": "linux", "architecture": runtime.GOARCH,
			"config": object{"Cmd": []string{"/web", image.verb}},
			"rootfs": object{"type": "layers", "diff_ids": []string{fmt.Sprintf("sha256:%x", sha256.Sum256(layer))}},
		})
		manifest = append(manifest, object{"Config": configFile, "RepoTags": []string{image.name}, "Layers": []string{layerFile}})
	}
	files["manifest.json"] = encode(manifest)
	images, err := archive(files)
	if err != nil {
		return err
	}
	return os.WriteFile(path, images, 0o644)
}

// archive returns a tar of files. A name that ends in a slash is a directory's.
func archive(files map[string][]byte) ([]byte, error) {
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		header := &tar.Header{Typeflag: tar.TypeReg, Name: name, Mode: 0o755, Size: int64(len(files[name]))}
		if strings.HasSuffix(name, "/") {
			header.Typeflag = tar.TypeDir
		}
		headerErr := w.WriteHeader(header)
		if _, err := w.Write(files[name]); err != nil || headerErr != nil {
			return nil, errors.Join(headerErr, err)
		}
	}
	err := w.Close()
	return out.Bytes(), err
}

func encode(v any) []byte {
	data, _ := json.Marshal(v) // Plain data always encodes.
	return data
}
