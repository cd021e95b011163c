import gc
import pickle
import weakref

from enmap_nb.formats import scratch
from enmap_nb.scene.recipe import StoredRecipe

calls = []


def square(number):
    calls.append(number)
    return [number**2]


def test_a_stored_recipe_is_made_once_and_takes_its_file_with_it():
    gc.collect()
    folder = scratch.cached("recipes", lambda folder: None)
    before = set(folder.iterdir())
    recipes = [StoredRecipe(square, number, kept=1) for number in (2, 3)]
    assert [recipe.get() for recipe in recipes * 2] == [[4], [9], [4], [9]] and calls == [2, 3]
    copy = pickle.loads(pickle.dumps(recipes[0]))
    del recipes
    assert set(folder.iterdir()) <= before
    assert copy.get() == [4]


class Large:
    def __init__(self, number):
        self.number = number


def test_results_that_wait_in_files_do_not_pile_up_in_memory():
    recipes = [StoredRecipe(Large, number) for number in range(3)]
    for recipe in recipes:
        recipe.get()
    read = [weakref.ref(recipe.get()) for recipe in recipes]
    assert [result() is not None for result in read] == [False, False, True]
    assert [recipe.get().number for recipe in recipes] == [0, 1, 2]
