use proptest::prelude::*;

use super::*;

fn laid_over(lines: &str) -> Option<HeaderList> {
    let text = BytesMut::from(format!("{lines}\r\n").as_bytes());
    let mut room = [httparse::EMPTY_HEADER; 8];
    let (_, fields) = httparse::parse_headers(&text, &mut room).unwrap().unwrap();
    let layout = Layout::of(&text, fields)?;
    Some(HeaderList::over(text, layout))
}

fn written(list: &HeaderList) -> String {
    String::from_utf8(list.fields().flat_map(HeaderField::line).copied().collect()).unwrap()
}

#[test]
fn only_lines_in_the_usual_form_are_taken_as_they_are() {
    for usual in ["", "a: b\r\n", "X-a: b c\r\nx-A: \r\n", "a: :\r\n"] {
        assert_eq!(written(&laid_over(usual).unwrap()), usual);
    }
    for other in [
        "a:b\r\n",
        "a:\tb\r\n",
        "a:  b\r\n",
        "a: b \r\n",
        "a: b\n",
        "a:\r\n",
        "a:  \r\n",
        "a: \nb: c\r\n",
    ] {
        assert!(laid_over(other).is_none(), "{other:?}");
    }
}

#[test]
fn the_lines_of_a_name_come_together() {
    let list = laid_over("aba: 1\r\naca: 2\r\nb: 3\r\nABA: 4\r\n").unwrap();
    assert_eq!(written(&list), "aba: 1\r\nABA: 4\r\naca: 2\r\nb: 3\r\n");
}

#[test]
fn a_changed_value_keeps_its_place_and_its_spelling() {
    let mut list = laid_over("LOCATION: /a\r\nb: c\r\n").unwrap();
    list.change_values(|field| (field.name == "location").then(|| "/longer".parse().unwrap()));
    assert_eq!(written(&list), "LOCATION: /longer\r\nb: c\r\n");
}

proptest! {
    #![proptest_config(crate::seeded(300))]

    /// Names of one length that begin and end alike have one sketch.
    #[test]
    fn a_list_answers_as_a_map_does(
        fields in prop::collection::vec(("[aA][b-dB-]?[aZ]", "([x-z] ?){0,2}[x-z]"), 0..8),
        removed in "a[b-d-]?[az]",
        asked in prop::collection::vec("[aA][b-dB-]?[aZ]", 8),
    ) {
        let lines = fields.iter().map(|(name, value)| format!("{name}: {value}\r\n"));
        let mut list = laid_over(&String::from_iter(lines)).unwrap();
        let mut map = HeaderMap::new();
        for (name, value) in &fields {
            map.append(name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
        }
        list.remove(&removed.parse().unwrap());
        map.remove(&removed);

        for list in [&list, &HeaderList::from(&map)] {
            prop_assert_eq!(list.len(), map.len());
            for name in &asked {
                let mut expected = Vec::from_iter(map.get_all(name).iter().map(HeaderValue::as_bytes));
                prop_assert_eq!(list.get(name).map(FieldValue::as_bytes), expected.first().copied());
                prop_assert_eq!(&Vec::from_iter(list.get_all(name).map(FieldValue::as_bytes)), &expected);
                expected.reverse();
                prop_assert_eq!(Vec::from_iter(list.get_all(name).rev().map(FieldValue::as_bytes)), expected);
            }
        }
    }
}
