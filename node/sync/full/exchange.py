"""The exchange between two full nodes: a round of reconciliation, then the log as it grows."""

from ....proto import messages as wire
from ....proto.errors import ProtocolError
from ..exchange import Context, Exchange
from ..receiver import Receiver
from ..sender import Sender
from .reconcile import Reconciler


class FullExchange(Exchange):
    def __init__(self, context: Context) -> None:
        self._context = context
        self._sender = Sender(context)
        self._receiver = Receiver(context)
        self._round: Reconciler | None = None
        self._my_turn = False
        self._asked_for_round = True  # The leader opens the first one unasked.
        self.handlers = {
            wire.Reconcile: self._on_reconcile,
            wire.Restart: self.on_restart,
            wire.Events: self._on_events,
            wire.Ack: self._sender.on_ack,
        }

    def progress(self, end: int) -> tuple[int, int] | None:
        return None if self._round or self.must_restart else self._sender.progress(end)

    def produce(self, end: int) -> list[wire.Message]:
        messages = self._receiver.acks()
        if self._round and self._my_turn:
            messages.append(self._round.reply())
            self._my_turn = False
            self._end_round_if_finished()
        if self._round:
            return messages
        self._receiver.watch_log(end)
        self.must_restart |= self._receiver.lost_track or self._sender.has_fallen_behind(end)
        if not self.must_restart:
            messages += self._sender.messages(end)
            self.must_restart = self._sender.has_stale_refusals
        if not self.must_restart:
            messages += self._context.barrier.messages(self._sender.cursor, end)
        elif self._context.leads:
            messages.append(self._begin_round().opening())
        elif not self._asked_for_round:
            self._asked_for_round = True
            messages.append(wire.Restart())
        return messages

    def _begin_round(self) -> Reconciler:
        self.must_restart = self._asked_for_round = self._receiver.lost_track = False
        self._context.replica.counters["reconciliations"] += 1
        self._sender.pause()
        self._round = Reconciler(self._context.access)
        return self._round

    def _end_round_if_finished(self) -> None:
        if self._round and self._round.finished:
            self._sender.resume(self._round.lacking, self._round.lacks_everything)
            self._round = None

    def _on_reconcile(self, message: wire.Reconcile) -> None:
        if message.first and not self._context.leads and not self._round:
            self._begin_round()
        elif message.first or self._my_turn:
            raise ProtocolError("the peer reconciles out of turn")
        if not self._round:
            raise ProtocolError("the peer reconciles outside a round")
        self._round.receive(message)
        self._my_turn = not self._round.finished
        self._end_round_if_finished()

    def _on_events(self, message: wire.Events) -> None:
        self._sender.heard(event.id for event in self._receiver.store(message))
        self.must_restart |= self._receiver.lost_track
