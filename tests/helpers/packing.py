"""Makes archives from a mapping of names to contents."""

import io
import tarfile
import zipfile


def zipped(files, method=zipfile.ZIP_DEFLATED):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", method) as archive:
        for name in files:
            archive.writestr(name, files[name])
    return packed.getvalue()


def tarred(files):
    packed = bytearray()
    for name, content in files.items():
        header = tarfile.TarInfo(name)
        header.size = len(content)
        packed += header.tobuf() + content + bytes(-len(content) % 512)
    return bytes(packed + bytes(1024))
