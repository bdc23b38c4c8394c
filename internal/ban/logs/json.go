package logs

import (
	"encoding/json"
	"strings"
)

// jsonItems are the elements of an array, or the keys and values of an object in turn, still as JSON.
// Unlike encoding/json, they match keys by case: clients choose the names of logged headers.
type jsonItems []string

// splitJSON splits one whole object or array. It returns nil for anything else.
func splitJSON(s string) jsonItems {
	if s == "" || s[0] != '{' && s[0] != '[' {
		return nil
	}
	items := make(jsonItems, 0, min(len(s)/8, 128))
	depth, start := 0, 1
	for i := 0; i < len(s); i++ {
		switch s[i] {
		case '"':
			i = nextQuote(s, i+1)
		case '{', '[':
			depth++
		case ',', ':':
			if depth == 1 {
				items, start = append(items, strings.TrimSpace(s[start:i])), i+1
			}
		case '}', ']':
			if depth--; depth > 0 {
				continue
			}
			if strings.TrimSpace(s[i+1:]) != "" {
				return nil
			}
			return append(items, strings.TrimSpace(s[start:i]))
		}
	}
	return nil
}

// raw returns the JSON of a key's value, or "".
func (items jsonItems) raw(key string) string {
	for i := 0; i+1 < len(items); i += 2 {
		if k := items[i]; len(k) == len(key)+2 && k[1:len(k)-1] == key {
			return items[i+1]
		}
	}
	return ""
}

// text returns a key's string or number, or its array of them with commas between.
func (items jsonItems) text(key string) string {
	value := items.raw(key)
	if !strings.HasPrefix(value, "[") {
		return unquote(value)
	}
	elements := splitJSON(value)
	for i, element := range elements {
		elements[i] = unquote(element)
	}
	return strings.Join(elements, ",")
}

func unquote(value string) string {
	switch {
	case value == "null":
		return ""
	case len(value) < 2 || value[0] != '"':
		return value
	case !strings.Contains(value, `\`):
		return value[1 : len(value)-1]
	}
	var s string
	_ = json.Unmarshal([]byte(value), &s) // a broken string stays empty
	return s
}
