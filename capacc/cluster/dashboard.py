"""Build the dashboard when somebody first opens it, as most short runs end before anybody does.

Importing Bokeh takes half a second, which is a fifth of such a run. Until the first request, the
scheduler's web server has only the handler here.
"""

from typing import Any

from tornado import web


class _FirstRequest(web.RequestHandler):
    """Puts Dask's own dashboard in its place, and sends the browser to that."""

    def initialize(self, scheduler: Any) -> None:
        self._scheduler = scheduler

    def get(self) -> None:
        from distributed.dashboard.scheduler import connect

        scheduler = self._scheduler
        routing = scheduler.http_application
        if self.application in routing.applications:  # Another request may have come first.
            routing.applications.remove(self.application)
            connect(routing, scheduler.http_server, scheduler)
        self.redirect(self.request.uri or "/")


def serve_on_request(scheduler: Any) -> None:
    """Give a dashboard to a scheduler of this process that was started without one."""
    handlers: list[Any] = [(r".*", _FirstRequest, {"scheduler": scheduler})]
    scheduler.http_application.add_application(web.Application(handlers))
