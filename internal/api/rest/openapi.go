package rest

import (
	"net/http"
	"reflect"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/reflect/protoreflect"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// A tree is an object of the OpenAPI document.
type tree map[string]any

// describe derives the OpenAPI document from the routes and the types that they read and write.
func describe(*call, *none, *none) (*tree, error) {
	all := schemas{}
	paths := map[string]tree{}
	for _, r := range routes() {
		if paths[Prefix+r.path] == nil {
			paths[Prefix+r.path] = tree{}
		}
		paths[Prefix+r.path][strings.ToLower(r.method)] = all.operation(r)
	}
	return &tree{
		"openapi":  "3.0.3",
		"info":     tree{"title": "ipf", "version": "1", "description": "Rules, policies and reports of an ipf cluster. Any node takes any call."},
		"security": []tree{{"token": []string{}}},
		"paths":    paths,
		"components": tree{
			"schemas":         all,
			"securitySchemes": tree{"token": tree{"type": "http", "scheme": "bearer"}},
		},
	}, nil
}

// schemas holds the named schemas. Its methods add those that they refer to.
type schemas map[string]tree

func (s schemas) operation(r route) tree {
	success := tree{"description": http.StatusText(r.status)}
	responses := tree{
		strconv.Itoa(r.status): success,
		"default": tree{
			"description": "401, 403, 404, 413, 422 or 429: nothing was changed. 503: " + headerOutcome + " is unchanged or unknown.",
			"content":     s.content(reflect.TypeFor[problem]()),
		},
	}
	parameters := []tree{}
	for _, f := range fieldsOf(r.params) {
		p := tree{"name": f.name, "in": "query", "required": f.required(), "schema": s.ofField(f)}
		if r.hasInPath(f.name) {
			p["in"], p["required"] = "path", true
		}
		parameters = append(parameters, p)
	}
	header := func(name, description string) {
		parameters = append(parameters, tree{"name": name, "in": "header", "description": description, "schema": tree{"type": "string"}})
	}
	if r.method != http.MethodGet && r.path != "/session" {
		header(headerIdempotency, "Up to 128 bytes. A repeat with the same key and content changes nothing.")
	}
	switch r.answer {
	case reflect.TypeFor[none]():
	case reflect.TypeFor[download]():
		text := tree{"schema": tree{"type": "string"}}
		success["content"] = tree{"text/plain": text, "text/csv": text, "application/json": tree{"schema": tree{}}}
		responses[strconv.Itoa(http.StatusNotModified)] = tree{"description": "The content has that ETag."}
		header("If-None-Match", "The ETag of an earlier answer, from any node.")
	default:
		success["content"] = s.content(r.answer)
	}

	out := tree{"operationId": r.name, "summary": r.summary, "parameters": parameters, "responses": responses}
	if r.body != reflect.TypeFor[none]() {
		out["requestBody"] = tree{"required": true, "content": s.content(r.body)}
	}
	if r.rpc == open {
		out["security"] = []tree{}
	}
	return out
}

func (s schemas) content(t reflect.Type) tree {
	return tree{"application/json": tree{"schema": s.ofType(t)}}
}

// ref refers to a named schema, which it builds the first time.
func (s schemas) ref(name string, build func() tree) tree {
	if _, ok := s[name]; !ok {
		s[name] = nil // ends a cycle
		s[name] = build()
	}
	return tree{"$ref": "#/components/schemas/" + name}
}

// ofType describes what encoding/json makes of t, or protojson of a message.
func (s schemas) ofType(t reflect.Type) tree {
	switch t.Kind() {
	case reflect.Pointer:
		schema := s.ofType(t.Elem())
		schema["nullable"] = true
		return schema
	case reflect.Interface:
		return tree{}
	case reflect.String:
		if t == reflect.TypeFor[ruleType]() {
			return tree{"type": "string", "enum": ruleTypes()}
		}
		return tree{"type": "string"}
	case reflect.Bool:
		return tree{"type": "boolean"}
	case reflect.Uint32, reflect.Uint64:
		return tree{"type": "integer", "format": "int64", "minimum": 0}
	case reflect.Slice:
		return tree{"type": "array", "items": s.ofType(t.Elem())}
	case reflect.Map:
		return tree{"type": "object", "additionalProperties": s.ofType(t.Elem())}
	}
	if t == reflect.TypeFor[time.Time]() {
		return tree{"type": "string", "format": "date-time"}
	}
	message, fields := shapeOf(reflect.New(t).Interface())
	if fields == nil && message != nil {
		return s.ofMessage(message.ProtoReflect().Descriptor())
	}
	return s.ref(strings.ToUpper(t.Name()[:1])+t.Name()[1:], func() tree {
		properties := tree{}
		if message != nil {
			properties = s.properties(message.ProtoReflect().Descriptor())
		}
		schema := tree{"type": "object", "properties": properties}
		var required []string
		for _, f := range fields {
			properties[f.name] = s.ofField(f)
			if f.required() {
				required = append(required, f.name)
				schema["required"] = required
			}
		}
		return schema
	})
}

func (s schemas) ofField(f field) tree {
	schema := s.ofType(f.Type)
	if doc := f.Tag.Get("doc"); doc != "" {
		schema["description"] = doc
	}
	if enum := f.Tag.Get("enum"); enum != "" {
		schema["enum"] = strings.Fields(enum)
	}
	return schema
}

func (s schemas) ofMessage(m protoreflect.MessageDescriptor) tree {
	return s.ref(string(m.FullName()), func() tree { return tree{"type": "object", "properties": s.properties(m)} })
}

func (s schemas) properties(m protoreflect.MessageDescriptor) tree {
	properties := tree{}
	for i := range m.Fields().Len() {
		switch f := m.Fields().Get(i); {
		case f.IsMap():
			properties[f.TextName()] = tree{"type": "object", "additionalProperties": s.ofValue(f.MapValue())}
		case f.IsList():
			properties[f.TextName()] = tree{"type": "array", "items": s.ofValue(f)}
		default:
			properties[f.TextName()] = s.ofValue(f)
		}
	}
	return properties
}

// ofValue describes one value of a message's field.
func (s schemas) ofValue(f protoreflect.FieldDescriptor) tree {
	switch f.Kind() {
	case protoreflect.BoolKind:
		return tree{"type": "boolean"}
	case protoreflect.Int32Kind, protoreflect.Uint32Kind:
		return tree{"type": "integer", "format": "int64"}
	case protoreflect.Int64Kind, protoreflect.Uint64Kind:
		return tree{"type": "string", "pattern": "^-?[0-9]+$"}
	case protoreflect.FloatKind, protoreflect.DoubleKind:
		return tree{"type": "number"}
	case protoreflect.MessageKind:
		switch m := f.Message(); {
		case m.FullName() == "google.protobuf.Timestamp":
			return tree{"type": "string", "format": "date-time", "nullable": true}
		case m.ParentFile().Package() == ipfv1.File_ipf_v1_management_proto.Package():
			return tree{"type": "object", "nullable": true, "allOf": []tree{s.ofMessage(m)}}
		}
	}
	return tree{"type": "string"}
}
