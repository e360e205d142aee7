import functools

from anabranch import derived


def counted(function):
    """`derived`, with the arguments of each run listed in `.runs`."""

    @derived
    @functools.wraps(function)
    def counting(db, *args, **kwargs):
        counting.runs.append(args)
        return function(db, *args, **kwargs)

    counting.runs = []
    return counting


def delete(node, id, collection="notes"):
    with node.begin() as tx:
        tx.delete(collection, id)
    return tx.events
