"""What a scene is processed with: elevation models, references, shorelines and spectroscopy."""
