from typing import Any

class DesignView:
    def __init__(self, design: Any) -> None: ...
