package stored

import (
	"reflect"
	"strings"
	"time"
)

// Full returns a T in which each exported field is set, and each list has one element.
func Full[T any]() (value T) {
	fill(reflect.ValueOf(&value).Elem())
	return value
}

func fill(v reflect.Value) {
	const number = '1' // Bytes that hold JSON are then valid.
	switch t := v.Type(); {
	case !v.CanSet() && v.Kind() != reflect.Struct: // An embedded struct may have exported fields.
	case t == reflect.TypeFor[time.Time]() && v.CanSet():
		v.Set(reflect.ValueOf(time.Unix(1e9, 1).UTC()))
	case v.CanInt():
		v.SetInt(number)
	case v.CanUint():
		v.SetUint(number)
	case v.Kind() == reflect.Bool:
		v.SetBool(true)
	case v.Kind() == reflect.String:
		v.SetString("x")
	case v.Kind() == reflect.Struct:
		for i := range v.NumField() {
			fill(v.Field(i))
		}
	case v.Kind() == reflect.Slice:
		v.Set(reflect.MakeSlice(t, 1, 1))
		fill(v.Index(0))
	case v.Kind() == reflect.Array:
		for i := range v.Len() {
			fill(v.Index(i))
		}
	case v.Kind() == reflect.Map:
		v.Set(reflect.MakeMap(t))
		v.SetMapIndex(pointerToFull(t.Key()).Elem(), pointerToFull(t.Elem()).Elem())
	case v.Kind() == reflect.Pointer && !foreign(t.Elem()):
		v.Set(pointerToFull(t.Elem()))
	}
}

func pointerToFull(t reflect.Type) reflect.Value {
	p := reflect.New(t)
	fill(p.Elem())
	return p
}

// foreign reports whether a type's format is another module's to keep, as an OCI spec's is.
func foreign(t reflect.Type) bool {
	return t.PkgPath() != "" && !strings.HasPrefix(t.PkgPath(), "github.com/runm-project/runm/")
}
