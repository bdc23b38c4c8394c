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

// A jsonObject is an object of the OpenAPI document.
type jsonObject map[string]any

const binaryType = "application/octet-stream"

var binaryContent = jsonObject{binaryType: jsonObject{"schema": jsonObject{"type": "string", "format": "binary"}}}

// describe builds the OpenAPI document from the routes and their Go types.
func describe(*call, *none, *none) (*jsonObject, error) {
	all := schemas{}
	paths := map[string]jsonObject{}
	for _, r := range routes() {
		if paths[Prefix+r.path] == nil {
			paths[Prefix+r.path] = jsonObject{}
		}
		paths[Prefix+r.path][strings.ToLower(r.method)] = all.operation(r)
	}
	return &jsonObject{
		"openapi":  "3.0.3",
		"info":     jsonObject{"title": "ipf", "version": "1", "description": "Rules, policies and reports of an ipf cluster. Any node takes any call."},
		"security": []jsonObject{{"token": []string{}}},
		"paths":    paths,
		"components": jsonObject{
			"schemas":         all,
			"securitySchemes": jsonObject{"token": jsonObject{"type": "http", "scheme": "bearer"}},
		},
	}, nil
}

// schemas holds the named schemas. Its methods add those that they refer to.
type schemas map[string]jsonObject

func (s schemas) operation(r route) jsonObject {
	success := jsonObject{"description": http.StatusText(r.status)}
	responses := jsonObject{
		strconv.Itoa(r.status): success,
		"default": jsonObject{
			"description": "401, 403, 404, 413, 422 or 429: nothing was changed. 503: " + headerOutcome + " is unchanged or unknown.",
			"content":     s.content(reflect.TypeFor[problem]()),
		},
	}
	parameters := []jsonObject{}
	for _, f := range fieldsOf(r.params) {
		p := jsonObject{"name": f.name, "in": "query", "required": f.required(), "schema": s.ofField(f)}
		if r.hasInPath(f.name) {
			p["in"], p["required"] = "path", true
		}
		parameters = append(parameters, p)
	}
	header := func(name, description string) {
		parameters = append(parameters, jsonObject{"name": name, "in": "header", "description": description, "schema": jsonObject{"type": "string"}})
	}
	if r.method != http.MethodGet && r.path != "/session" {
		header(headerIdempotency, "Up to 128 bytes. A repeat with the same key and content changes nothing.")
	}
	switch r.response {
	case reflect.TypeFor[none]():
	case reflect.TypeFor[download]():
		text := jsonObject{"schema": jsonObject{"type": "string"}}
		success["content"] = jsonObject{"text/plain": text, "text/csv": text, "application/json": jsonObject{"schema": jsonObject{}}}
		responses[strconv.Itoa(http.StatusNotModified)] = jsonObject{"description": "The content has that ETag."}
		header("If-None-Match", "The ETag of an earlier answer, from any node.")
	case reflect.TypeFor[archive]():
		success["content"] = binaryContent
	default:
		success["content"] = s.content(r.response)
	}

	out := jsonObject{"operationId": r.name, "summary": r.summary, "parameters": parameters, "responses": responses}
	if r.body == reflect.TypeFor[file]() {
		out["requestBody"] = jsonObject{"required": true, "content": binaryContent}
	} else if r.body != reflect.TypeFor[none]() {
		out["requestBody"] = jsonObject{"required": true, "content": s.content(r.body)}
	}
	if r.rpc == public {
		out["security"] = []jsonObject{}
	}
	return out
}

func (s schemas) content(t reflect.Type) jsonObject {
	return jsonObject{"application/json": jsonObject{"schema": s.ofType(t)}}
}

// ref refers to a named schema, which it builds the first time.
func (s schemas) ref(name string, build func() jsonObject) jsonObject {
	if _, ok := s[name]; !ok {
		s[name] = nil // ends a cycle
		s[name] = build()
	}
	return jsonObject{"$ref": "#/components/schemas/" + name}
}

// ofType describes what encoding/json makes of t, or protojson of a message.
func (s schemas) ofType(t reflect.Type) jsonObject {
	switch t.Kind() {
	case reflect.Pointer:
		schema := s.ofType(t.Elem())
		schema["nullable"] = true
		return schema
	case reflect.Interface:
		return jsonObject{}
	case reflect.String:
		if t == reflect.TypeFor[ruleType]() {
			return jsonObject{"type": "string", "enum": ruleTypes()}
		}
		return jsonObject{"type": "string"}
	case reflect.Bool:
		return jsonObject{"type": "boolean"}
	case reflect.Int, reflect.Uint32, reflect.Uint64:
		return jsonObject{"type": "integer", "format": "int64", "minimum": 0}
	case reflect.Slice:
		return jsonObject{"type": "array", "items": s.ofType(t.Elem())}
	case reflect.Map:
		return jsonObject{"type": "object", "additionalProperties": s.ofType(t.Elem())}
	}
	if t == reflect.TypeFor[time.Time]() {
		return jsonObject{"type": "string", "format": "date-time"}
	}
	message, fields := shapeOf(reflect.New(t).Interface())
	if fields == nil && message != nil {
		return s.ofMessage(message.ProtoReflect().Descriptor())
	}
	return s.ref(strings.ToUpper(t.Name()[:1])+t.Name()[1:], func() jsonObject {
		properties := jsonObject{}
		if message != nil {
			properties = s.properties(message.ProtoReflect().Descriptor())
		}
		schema := jsonObject{"type": "object", "properties": properties}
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

func (s schemas) ofField(f field) jsonObject {
	schema := s.ofType(f.Type)
	if doc := f.Tag.Get("doc"); doc != "" {
		schema["description"] = doc
	}
	if enum := f.Tag.Get("enum"); enum != "" {
		schema["enum"] = strings.Fields(enum)
	}
	return schema
}

func (s schemas) ofMessage(m protoreflect.MessageDescriptor) jsonObject {
	return s.ref(string(m.FullName()), func() jsonObject { return jsonObject{"type": "object", "properties": s.properties(m)} })
}

func (s schemas) properties(m protoreflect.MessageDescriptor) jsonObject {
	properties := jsonObject{}
	for i := range m.Fields().Len() {
		switch f := m.Fields().Get(i); {
		case f.IsMap():
			properties[f.TextName()] = jsonObject{"type": "object", "additionalProperties": s.ofValue(f.MapValue())}
		case f.IsList():
			properties[f.TextName()] = jsonObject{"type": "array", "items": s.ofValue(f)}
		default:
			properties[f.TextName()] = s.ofValue(f)
		}
	}
	return properties
}

// ofValue describes one value of a message's field.
func (s schemas) ofValue(f protoreflect.FieldDescriptor) jsonObject {
	switch f.Kind() {
	case protoreflect.BoolKind:
		return jsonObject{"type": "boolean"}
	case protoreflect.Int32Kind, protoreflect.Uint32Kind:
		return jsonObject{"type": "integer", "format": "int64"}
	case protoreflect.Int64Kind, protoreflect.Uint64Kind:
		return jsonObject{"type": "string", "pattern": "^-?[0-9]+$"}
	case protoreflect.FloatKind, protoreflect.DoubleKind:
		return jsonObject{"type": "number"}
	case protoreflect.MessageKind:
		switch m := f.Message(); {
		case m.FullName() == "google.protobuf.Timestamp":
			return jsonObject{"type": "string", "format": "date-time", "nullable": true}
		case m.ParentFile().Package() == ipfv1.File_ipf_v1_management_proto.Package():
			return jsonObject{"type": "object", "nullable": true, "allOf": []jsonObject{s.ofMessage(m)}}
		}
	}
	return jsonObject{"type": "string"}
}
