"""Takes the files in an archive, each as a file of its own."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from ropewalk.formats.archives import Archive, Member, scratch_archive
from ropewalk.formats.pacing import Pacer
from ropewalk.formats.unpacking import Damaged, Expansion, Input, Unfinished
from ropewalk.ground.threads import in_thread
from ropewalk.sources.files.contents import Survey, Taken
from ropewalk.sources.files.reading import Content
from ropewalk.sources.files.taking import Arrival, Outcome, Result, Taker
from ropewalk.sources.files.unfilled import zeros_at_end

_Results = list[tuple[str, Result]]
_RETRY = 10
"""Unpacking is too much work to do at each poll, for a file in the archive that waits for another."""


def take_archive(
    taker: Taker,
    arrival: Arrival,
    blocks: Callable[[Expansion], Iterator[bytes]],
    sha256: str,
    *,
    may_be_unfilled: bool,
) -> Result:
    """With `may_be_unfilled`, zeros at the end of its last file may be a part that is not yet written."""
    context, options = taker.context, taker.options
    expansion = Expansion(options.max_gzip_ratio)
    with scratch_archive(context.state_dir, expansion, options.is_temporary) as archive:
        in_thread(lambda: archive.unpack(arrival.name, Input(blocks(expansion))))
        if (isinstance(archive.fault, Unfinished) or (archive.fault and arrival.is_open)) and taker.may_wait(arrival):
            return taker.wait(arrival, str(archive.fault))
        pacer = Pacer(expansion)
        results: _Results = []
        for member in archive.in_order(taker.format.in_order):
            # An archive that fails its checksum is one fault, and not one for each of its files.
            if not (pacer.refused or (isinstance(archive.fault, Damaged) and isinstance(member.fault, Damaged))):
                in_doubt = may_be_unfilled and member is archive.members[-1]
                results.append((member.name, _take_member(taker, arrival, member, pacer, in_doubt=in_doubt)))
    if waiting := [each.outcome for _, each in results if each.outcome.status == "waiting"]:
        return Result(replace(waiting[0], retry_after=max(min(each.retry_after for each in waiting), _RETRY)))
    return _summed_up(taker, arrival, archive, results, sha256)


def count_archive(taker: Taker, name: str, blocks: Callable[[Expansion], Iterator[bytes]]) -> int:
    """How many records the files in an archive have. Nothing of them is stored."""
    context, expansion = taker.context, Expansion(taker.options.max_gzip_ratio)
    with scratch_archive(context.state_dir, expansion, taker.options.is_temporary) as archive:
        in_thread(lambda: archive.unpack(name, Input(blocks(expansion))))
        pacer, count = Pacer(expansion), 0
        for member in archive.members:
            count += taker.count(member.name, Content(member.blocks, context, lambda: pacer), Survey(size=member.size))
        return count


def _take_member(taker: Taker, archive: Arrival, member: Member, pacer: Pacer, *, in_doubt: bool) -> Result:
    """What became of it is remembered, so that it gets no second row when the archive is read again."""
    context, key = taker.context, f"member {member.name}"
    earlier = context.memory.get(key) or (archive.earlier.failed_members.get(member.name) if archive.earlier else None)
    arrival = Arrival(member.name, archive.unchanged_for, False, Taken.restored(earlier), True)
    zeros = in_thread(zeros_at_end, member.read_at, member.size) if in_doubt and not member.fault else None
    result = taker.take(arrival, Content(member.blocks, context, lambda: pacer, zeros))
    if result.taken:
        context.memory.put(key, result.taken.stored(), keep=taker.options.remember)
        taker.append(arrival.name, result)
    return result


def _summed_up(taker: Taker, arrival: Arrival, archive: Archive, results: _Results, sha256: str) -> Result:
    failed = [f"{name}: {each.outcome.reason}" for name, each in results if each.outcome.status == "failed"]
    reasons = [*([str(archive.fault)] if archive.fault else []), *failed[:1]]
    reason = "; ".join(reasons + [f"and {len(failed) - 1} more of its files"] * (len(failed) > 1)) or None
    new = any(each.outcome.status != "duplicate" for _, each in results)
    outcome = Outcome("failed" if reason else "stored" if new else "duplicate", reason)
    members = [each.taken.sha256 for _, each in results if each.taken and not each.taken.reason]
    partly = {name: each.taken.stored() for name, each in results if each.taken and each.taken.reason}
    taken = Taken(sha256, reason, members=members, failed_members=partly)
    if reason and arrival.repeats(taken):
        return Result(outcome, taken, repeated=True)
    for name, why in archive.passed_over:
        taker.context.stats.count("passed_over")
        taker.context.log.warning("%s is passed over: %s", name, why)
    return Result(outcome, taken, fault=archive.fault)
