//! The part of JSON Schema that the description uses, made stricter: a field that it does not name is an error.

use std::collections::BTreeSet;

use serde_json::Value as Json;

const NOTES: [&str; 4] = ["description", "format", "default", "propertyNames"];

pub fn validate(document: &Json, schema: &Json, value: &Json) -> Result<(), String> {
    let named = fields_named(document, schema, value)?;
    let mut fields = value.as_object().into_iter().flat_map(|object| object.keys());
    fields
        .find(|field| !named.contains(field.as_str()))
        .map_or(Ok(()), |field| Err(format!("{field} is not described")))
}

fn fields_named<'a>(document: &Json, schema: &Json, value: &'a Json) -> Result<BTreeSet<&'a str>, String> {
    let mut named = BTreeSet::new();
    let fields = || value.as_object().into_iter().flatten();
    let items = || value.as_array().into_iter().flatten();
    let rules = schema.as_object().unwrap();
    let is_free = !["properties", "additionalProperties", "$ref", "allOf", "anyOf", "oneOf"]
        .iter()
        .any(|keyword| rules.contains_key(*keyword));
    named.extend(fields().filter(|_| is_free).map(|(name, _)| name.as_str()));

    for (keyword, rule) in rules {
        let list = || rule.as_array().map_or(std::slice::from_ref(rule), Vec::as_slice).iter();
        let holds = match keyword.as_str() {
            "$ref" => {
                let target =
                    document.pointer(&rule.as_str().unwrap()[1..]).expect("a reference leads somewhere");
                named.extend(fields_named(document, target, value)?);
                true
            }
            "allOf" | "anyOf" | "oneOf" => {
                let outcomes: Vec<_> = list().map(|part| fields_named(document, part, value)).collect();
                let passed = outcomes.iter().flatten().count();
                let wanted = match keyword.as_str() {
                    "allOf" => outcomes.len()..=outcomes.len(),
                    "oneOf" => 1..=1,
                    _ => 1..=outcomes.len(),
                };
                if !wanted.contains(&passed) {
                    return Err(format!("{keyword}: {outcomes:?}"));
                }
                named.extend(outcomes.into_iter().flatten().flatten());
                true
            }
            "properties" | "additionalProperties" => {
                for (name, field) in fields() {
                    let own = schema["properties"].get(name);
                    let part = if keyword == "properties" { own } else { own.is_none().then_some(rule) };
                    let Some(part) = part.filter(|part| **part != false) else { continue };
                    if *part != true {
                        validate(document, part, field).map_err(|error| format!("{name}: {error}"))?;
                    }
                    named.insert(name);
                }
                true
            }
            "prefixItems" => {
                list().zip(items()).try_for_each(|(part, item)| validate(document, part, item))?;
                true
            }
            "items" => {
                let mut rest = items().skip(schema["prefixItems"].as_array().map_or(0, Vec::len));
                if *rule != false {
                    rest.try_for_each(|item| validate(document, rule, item))?;
                }
                rest.next().is_none()
            }
            "type" => list().any(|kind| is_of(kind.as_str().unwrap(), value)),
            "enum" => list().any(|allowed| allowed == value),
            "required" => {
                !value.is_object() || list().all(|name| value.get(name.as_str().unwrap()).is_some())
            }
            "minimum" => value.as_f64().is_none_or(|number| number >= rule.as_f64().unwrap()),
            note if NOTES.contains(&note) => true,
            unknown => panic!("this validator does not know {unknown}"),
        };
        if !holds {
            return Err(format!("{value} breaks {keyword} {rule}"));
        }
    }
    Ok(named)
}

fn is_of(kind: &str, value: &Json) -> bool {
    match value {
        Json::Null => kind == "null",
        Json::Bool(_) => kind == "boolean",
        Json::Number(number) => kind == "number" || (kind == "integer" && !number.is_f64()),
        Json::String(_) => kind == "string",
        Json::Array(_) => kind == "array",
        Json::Object(_) => kind == "object",
    }
}

#[test]
fn a_wrong_missing_or_undescribed_field_is_caught() {
    use serde_json::json;
    let document: Json = serde_json::from_slice(&std::fs::read(super::COMMITTED).unwrap()).unwrap();
    let check = |row| validate(&document, &json!({"$ref": "#/components/schemas/RowId"}), &row);
    assert_eq!(check(json!({"table": "t", "key": [1, null, {"blob": ""}]})), Ok(()));
    for wrong in [
        json!({"table": "t"}),
        json!({"table": 1, "key": []}),
        json!({"table": "t", "key": [[1]]}),
        json!({"table": "t", "key": [{"blob": "", "more": 1}]}),
        json!({"table": "t", "key": [], "more": 1}),
    ] {
        assert!(check(wrong.clone()).is_err(), "{wrong}");
    }
}
