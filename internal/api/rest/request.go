package rest

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// Limits on a request's body, in bytes.
const (
	maxBody       = 1 << 20
	maxPublicBody = 4 << 10 // from a caller who has shown no token yet
)

// A field is a struct's field by its JSON name. The tags "doc", "enum" and
// "required" describe it in the OpenAPI document.
type field struct {
	name string
	reflect.StructField
}

// fieldsOf returns the tagged fields of a struct and of the structs that it embeds.
func fieldsOf(t reflect.Type) (fields []field) {
	for _, f := range reflect.VisibleFields(t) {
		if name, _, _ := strings.Cut(f.Tag.Get("json"), ","); name != "" {
			fields = append(fields, field{name, f})
		}
	}
	return fields
}

func (f field) required() bool { return f.Tag.Get("required") != "" }

func (r route) hasInPath(name string) bool { return strings.Contains(r.path, "{"+name+"}") }

// anyParams is for a route that ignores its query.
type anyParams struct{}

// readParams fills a struct from the path and the query. An empty value counts as absent.
func (c *call) readParams(into any) error {
	if _, ok := into.(*anyParams); ok {
		return nil
	}
	query, err := url.ParseQuery(c.r.URL.RawQuery) // URL.Query would drop what it cannot read
	if err != nil {
		return errs.BadValue("query", c.r.URL.RawQuery, err.Error())
	}
	params := reflect.ValueOf(into).Elem()
	var known []string
	for _, f := range fieldsOf(params.Type()) {
		text := c.r.PathValue(f.name)
		if !c.route.hasInPath(f.name) {
			known, text = append(known, f.name), query.Get(f.name)
			if len(query[f.name]) > 1 {
				return errs.Invalid.Errorf("the query parameter %q is given more than once", f.name)
			}
		}
		value := params.FieldByIndex(f.Index)
		if text == "" && query.Has(f.name) && value.Kind() == reflect.Bool {
			// Read as false, a bare ?keep_rules would delete the rules.
			return errs.BadValue(f.name, text, "want true or false")
		}
		if text != "" && !setParam(value, text) {
			return errs.BadValue(f.name, text, "want "+expected(f.Type))
		}
	}
	return refuseUnknown("query parameter", query, known)
}

func setParam(v reflect.Value, text string) (ok bool) {
	switch v.Kind() {
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		return setParam(v.Elem(), text)
	case reflect.Bool:
		b, err := strconv.ParseBool(text)
		v.SetBool(b)
		return err == nil
	case reflect.Uint32, reflect.Uint64:
		n, err := strconv.ParseUint(text, 10, v.Type().Bits())
		v.SetUint(n)
		return err == nil
	}
	v.SetString(text)
	return utf8.ValidString(text)
}

// expected says what a value of type t looks like.
func expected(t reflect.Type) string {
	switch t.Kind() {
	case reflect.Pointer:
		return expected(t.Elem())
	case reflect.Bool:
		return "true or false"
	case reflect.Uint32, reflect.Uint64:
		return fmt.Sprintf("a whole number from 0 to %d", ^uint64(0)>>(64-t.Bits()))
	case reflect.Slice:
		return "a list, each item " + expected(t.Elem())
	case reflect.Map:
		return "an object, each value " + expected(t.Elem())
	}
	return "a UTF-8 string"
}

func refuseUnknown[V any](what string, given map[string]V, known []string) error {
	for _, name := range slices.Sorted(maps.Keys(given)) {
		switch {
		case len(known) == 0:
			return errs.Invalid.Errorf("unknown %s %.60q; this route takes none", what, name)
		case !slices.Contains(known, name):
			return errs.Invalid.Errorf("unknown %s %.60q; this route takes %s", what, name, strings.Join(known, ", "))
		}
	}
	return nil
}

// readBody fills a struct or a message from the body. It ignores Content-Type,
// which "curl -d" gets wrong.
func (c *call) readBody(into any) error {
	if _, ok := into.(*file); ok {
		return nil // it is read as it arrives
	}
	limit := int64(maxBody)
	if c.route.rpc == public {
		limit = maxPublicBody
	}
	data, err := io.ReadAll(http.MaxBytesReader(c.w, c.r.Body, limit))
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return &httpError{http.StatusRequestEntityTooLarge, fmt.Sprintf("the body is larger than the limit of %d bytes", limit)}
	} else if err != nil {
		return errs.Invalid.Errorf("the body did not arrive whole: %v", err)
	}
	data = bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\ufeff")))
	if _, ok := into.(*none); ok && len(data) == 0 {
		return nil
	}
	if c.members, err = parseObject(data); err != nil {
		return err
	}
	return c.members.decode(into)
}

// An object is the members of a JSON object.
type object map[string]json.RawMessage

// parseObject is stricter than json.Unmarshal, which takes null for an object,
// keeps the last of two members of one name and replaces broken UTF-8.
func parseObject(data []byte) (object, error) {
	if !utf8.Valid(data) {
		return nil, errs.Invalid.Errorf("the body must be a JSON object in UTF-8")
	}
	if !bytes.HasPrefix(data, []byte("{")) {
		return nil, errs.Invalid.Errorf("the body must be a JSON object")
	}
	if err := json.Unmarshal(data, new(json.RawMessage)); err != nil {
		return nil, errs.Invalid.Errorf("the body is not valid JSON: %v", err)
	}
	members := object{}
	decoder := json.NewDecoder(bytes.NewReader(data))
	_, _ = decoder.Token() // the brace; nothing fails in valid JSON
	for decoder.More() {
		var value json.RawMessage
		key, _ := decoder.Token()
		_ = decoder.Decode(&value)
		name, _ := key.(string)
		if members.has(name) {
			return nil, errs.Invalid.Errorf("the field %.60q is given more than once", name)
		}
		members[name] = value
	}
	return members, nil
}

func (o object) has(name string) bool { return o[name] != nil }

// An extension is a body that holds a message's fields beside its own.
type extension interface{ base() proto.Message }

// shapeOf returns the message and the struct fields that make up a body or an answer.
func shapeOf(v any) (proto.Message, []field) {
	if m, ok := v.(proto.Message); ok {
		return m, nil
	}
	fields := fieldsOf(reflect.TypeOf(v).Elem())
	if e, ok := v.(extension); ok {
		return e.base(), fields
	}
	return nil, fields
}

// protoPreamble matches what protojson puts before the cause of an error.
var protoPreamble = regexp.MustCompile(`^proto:.*?\(line \d+:\d+\): `)

func (o object) decode(into any) error {
	message, fields := shapeOf(into)
	var known []string
	if message != nil {
		for all, i := message.ProtoReflect().Descriptor().Fields(), 0; i < all.Len(); i++ {
			known = append(known, all.Get(i).TextName())
		}
	}
	for _, f := range fields {
		known = append(known, f.name)
	}
	if err := refuseUnknown("field", o, known); err != nil {
		return err
	}

	others := maps.Clone(o)
	for _, f := range fields {
		value := reflect.ValueOf(into).Elem().FieldByIndex(f.Index)
		if o.has(f.name) && json.Unmarshal(o[f.name], value.Addr().Interface()) != nil {
			return errs.Invalid.Errorf("invalid field %q: want %s", f.name, expected(f.Type)) // the value may be a secret
		}
		if f.required() && value.IsZero() {
			return errs.Invalid.Errorf("the field %q is missing", f.name)
		}
		delete(others, f.name)
	}
	if message == nil {
		return nil
	}
	data, err := json.Marshal(others)
	if err == nil {
		err = protojson.Unmarshal(data, message)
	}
	if err != nil {
		return errs.Invalid.Errorf("invalid body: %.200s", protoPreamble.ReplaceAllString(err.Error(), ""))
	}
	return nil
}

// blank reports whether a member is absent, null, an empty list or only spaces.
func (o object) blank(name string) bool {
	var value any
	_ = json.Unmarshal(o[name], &value) // fails if it is absent
	switch v := value.(type) {
	case string:
		return strings.TrimSpace(v) == ""
	case []any:
		return len(v) == 0
	}
	return value == nil
}
