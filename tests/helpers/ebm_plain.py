"""A plain EBM reader, which takes one field of one record at a time. It shares no code with the plugin."""

import ipaddress
from xml.etree import ElementTree

ALIGN = {"bytealign": 8, "shortalign": 16, "wordalign": 32}


class Overrun(Exception):
    pass


class Bits:
    def __init__(self, record):
        self.value, self.size, self.at = int.from_bytes(record), 8 * len(record), 24

    def read(self, count):
        self.at += count
        if self.at > self.size:
            raise Overrun
        return self.value >> (self.size - self.at) & ((1 << count) - 1)

    def align(self, bits):
        self.read(-self.at % bits)


def text(data):
    return data.decode(errors="backslashreplace")


def dns(data):
    data = data.rstrip(b"\0")
    labels, rest = [], data
    while rest and 0 < rest[0] < min(len(rest), 64):
        labels, rest = [*labels, rest[1 : 1 + rest[0]]], rest[1 + rest[0] :]
    return text(data if rest else b".".join(labels))


def digits(nibbles):
    return nibbles.replace("f", "").translate(str.maketrans("abcde", "*#abc")) or None


class PlainReader:
    def __init__(self, xml):
        root = ElementTree.fromstring(xml)
        self.parameters = {each.findtext("name"): each for each in root.iter("parametertype")}
        self.structures = {each.findtext("name"): each for each in root.iter("structuretype")}
        self.events = {
            int(each.findtext("id")): (each.findtext("name"), self.plan(each)) for each in root.iter("event")
        }

    def plan(self, holder):
        steps = []
        for member in holder.find("elements"):
            step = {"name": (member.text or "").lower(), "align": ALIGN.get(member.tag), "tag": member.tag}
            step |= {key: member.get(key) for key in ("optional", "usevalid", "seqmaxlen")}
            if member.tag == "struct":
                step["members"] = self.plan(self.structures[member.get("type")])
            elif member.tag == "param":
                type = self.parameters[member.get("type")]
                step |= {key: int(type.findtext(key) or 0) for key in ("numberofbits", "lengthbits")}
                step |= {"type": type.findtext("type"), "invalid": int(type.findtext("invalidvalue") or -1)}
                step["symbols"] = {int(each.get("value")): each.get("internal") for each in type.iter("enum")}
            steps.append(step)
        return steps

    def value(self, step, bits):
        type, width = step["type"], step["numberofbits"]
        if step["lengthbits"]:
            width = 8 * bits.read(step["lengthbits"])
            bits.align(8)
        number = bits.read(width)
        if number == step["invalid"]:
            return None
        if type == "UINT":
            return number
        if type == "signed":
            return number - (number >> width - 1 << width)
        if type == "ENUM":
            return step["symbols"].get(number) or str(number)
        if type == "IBCD":
            return digits(f"{number:0{width // 4}x}"[::-1])
        data = number.to_bytes(width // 8)
        if type == "TBCD":
            return digits(data[::-1].hex()[::-1])
        if type.startswith("IPADDRESS"):
            return str(ipaddress.ip_address(data))
        return dns(data) if type == "DNSNAME" else text(data) if type in ("STRING", "BYTEARRAY") else data.hex()

    def members(self, steps, bits, prefix, row):
        """What is absent or invalid is left out."""
        for step in steps:
            if step["align"]:
                bits.align(step["align"])
                continue
            if step["optional"] and bits.read(1):
                continue
            into = {} if step["usevalid"] and bits.read(1) else row
            name = prefix + step["name"]
            if step["seqmaxlen"] and step["tag"] == "struct":
                into[name] = [self.members(step["members"], bits, "", {}) for _ in range(bits.read(8))]
            elif step["seqmaxlen"]:
                into[name] = [self.value(step, bits) for _ in range(bits.read(8))]
            elif step["tag"] == "struct":
                self.members(step["members"], bits, name + "_", into)
            elif (value := self.value(step, bits)) is not None:
                into[name] = value
        return row

    def records(self, data):
        """Each event's name and row, or None for the row of one that overruns."""
        at = 0
        while at < len(data):
            record = data[at : at + int.from_bytes(data[at : at + 2])]
            at += len(record)
            if record[2] == 1:
                name, steps = self.events[record[3]]
                try:
                    yield name, self.members(steps, Bits(record), "", {})
                except Overrun:
                    yield name, None
